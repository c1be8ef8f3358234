import { expect, test } from "vitest";
import { BOARD, queryDatabase, shows } from "./rig.ts";

test("a joined board follows each of its tables by key, and shows a transaction whole", async () => {
  const db = await queryDatabase();
  await db.define("board.{project}", BOARD);
  expect(await db.routes("board.{project}")).toEqual({ comments: "keys", issues: "keys", users: "keys" });
  const board = await db.open("board.1");
  const other = await db.open("board.2");
  expect(board.rows).toEqual([
    { id: 1, title: "one", assignee: "Ann", comments: 1 },
    { id: 2, title: "two", assignee: null, comments: 0 },
  ]);

  const batches = [];
  board.on("change", (changes) => batches.push(changes.map(({ op, key }) => `${op} ${key.id}`).sort()));
  await board.awaitTransaction(
    await db.write(`update users set name = 'Anne' where id = 1; insert into comments values (2, 3, 'x');
      update issues set project_id = 3 - project_id where id in (2, 3)`),
  );
  expect(board.rows).toEqual([
    { id: 1, title: "one", assignee: "Anne", comments: 1 },
    { id: 3, title: "three", assignee: "Bo", comments: 1 },
  ]);
  expect(batches).toEqual([["delete 2", "insert 3", "update 1"]]);
  await shows(other, [{ id: 2, title: "two", assignee: null, comments: 0 }]);
  expect(await db.listed("board.{project}")).toMatchObject({
    open_channels: "2",
    whole_runs: "0",
    problem: null,
  });

  await db.query("truncate comments");
  await shows(board, [
    { id: 1, title: "one", assignee: "Anne", comments: 0 },
    { id: 3, title: "three", assignee: "Bo", comments: 0 },
  ]);
});

test("a total is one row with no key, and a load shows what was committed before it", async () => {
  const db = await queryDatabase();
  await db.define(
    "total.{project}",
    "select sum(points) as points from issues where project_id = $1;\r\n",
    "",
  );
  expect(await db.routes("total.{project}")).toEqual({ issues: "channels" });
  const total = await db.open("total.1");
  expect(total.rows).toEqual([{ points: 8 }]);
  await total.awaitTransaction(await db.write("update issues set points = 1 where id = 1"));
  expect(total.rows).toEqual([{ points: 6 }]);
  await total.awaitTransaction(await db.write("update issues set title = 'not in use'"));
  await db.query("delete from issues where project_id = 1");
  await shows(total, [{ points: null }]);
});

test("a window arrives in the query's order, and a row that comes in is one message", async () => {
  const db =
    await queryDatabase(`create table messages (id int primary key, room varchar(20) not null, rank int);
    insert into messages select n, 'a.b', n * 10 from generate_series(1, 9) n`);
  await db.define(
    "chat.{room}.{count}",
    "select id from messages where room = $1 order by rank desc limit least($2, 1000)",
  );
  await db.define("all.{room}", "select id, rank from messages m where room = $1 order by m.rank desc, 1");
  expect(await db.routes("chat.{room}.{count}")).toEqual({ messages: "channels" });
  const [chat, all] = [await db.open("chat.a%2Eb.4"), await db.open("all.a%2Eb")];
  const ids = ({ rows }) => rows.map(({ id }) => id);
  expect(ids(chat)).toEqual([9, 8, 7, 6]);

  const changes = [];
  chat.on("change", (batch) => changes.push(...batch.map(({ op, key }) => `${op} ${key.id}`)));
  await chat.awaitTransaction(await db.write("insert into messages values (10, 'a.b', 85)"));
  expect(ids(chat)).toEqual([9, 10, 8, 7]);
  const moved = await db.write("update messages set rank = 75 where id = 9");
  await Promise.all([chat.awaitTransaction(moved), all.awaitTransaction(moved)]);
  expect(ids(chat)).toEqual([10, 8, 9, 7]);
  expect(ids(all)).toEqual([10, 8, 9, 7, 6, 5, 4, 3, 2, 1]);
  expect(changes).toEqual(["delete 6", "insert 10", "update 9"]);
});
