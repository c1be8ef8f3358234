// The rights on the log, and what an upgrade does with them.
import { expect, test } from "vitest";
import { install } from "../../src/schema/install.ts";
import { member } from "../consumers/member.ts";
import { logDatabase, reader, record } from "../support/durable.ts";
import { onEachServer } from "../support/versions.ts";

const forbidden = (advice) => ({ code: "FORBIDDEN", message: expect.stringContaining(advice) });

onEachServer((clusterUrl) => {
  test("grant_listen reads the log and touches no group, and revoke_listen takes grant_read too", async () => {
    const db = await logDatabase(clusterUrl());
    const { name, url } = await db.role("listens");
    await (await member(db.url)).consumer.close();
    await db.query("select herald.grant_listen($1)", [name]);
    await db.publish("c", "1");
    await (await record(await reader(url), "c", { replayLast: true })).sees("1");

    await expect(member(url)).rejects.toMatchObject(forbidden("grant_read"));
    const session = await db.session(url);
    await session.query("set row_security = on");
    for (const sql of [
      "select herald.acknowledge('g', 99, '{}', 0)",
      "select herald.count_attempt('g', 99)",
      "select herald.add_dead_letter('g', 'cursor', 'c', 'forged', 1, 'error')",
      "select herald.retry_dead_letters()",
      "select herald.join_group('g', '{}', '{}', null, false, true)",
      "select herald.drop_group('g')",
      "select herald.reset_lost_groups()",
      "select from herald.dead_letters",
      "select herald.publish('c', 'forged')",
    ]) {
      await expect(session.query(sql), sql).rejects.toThrow(/permission denied/);
    }

    await db.query("select herald.grant_read($1)", [name]);
    await (await member(url)).handles("1");
    await db.query("select herald.revoke_listen($1)", [name]);
    await expect(reader(url)).rejects.toMatchObject(forbidden("grant_listen"));
    await expect(session.query("select herald.drop_group('none')")).rejects.toThrow(/permission denied/);
  });

  test("a publisher in pg_read_all_data is no listener, and sees no payload until it is granted them", async () => {
    const db = await logDatabase(clusterUrl());
    const { name, url } = await db.role("reports");
    await db.query(`grant pg_read_all_data to "${name}"; select herald.grant_publish('${name}')`);
    const herald = await reader(url);
    await herald.notify("c", "sequenced");
    await expect(herald.listen("c")).rejects.toMatchObject(forbidden("grant_listen"));
    await (await member(db.url)).consumer.close();
    await db.query("select herald.add_dead_letter('g', 'cursor', 'c', 'dead', 1, 'error')");
    await herald.notify("c", "pending");

    const session = await db.session(url);
    await session.query("set row_security = on");
    const payloads = async (table) => (await session.query(`select payload from herald.${table}`)).rowCount;
    const visible = async () => [
      await payloads("pending"),
      await payloads("log"),
      await payloads("dead_letters"),
    ];
    expect(await visible()).toEqual([0, 0, 0]);
    await db.query("select herald.grant_read($1)", [name]);
    expect(await visible()).toEqual([0, 1, 1]);
  });

  test("an install gives new objects to the holders of their right, keeps other grants, and ignores default privileges", async () => {
    const db = await logDatabase(clusterUrl());
    const [listens, reads, byHand, app] = await Promise.all(["listens", "reads", "hand", "app"].map(db.role));
    // The schema is made to look older: three objects are missing, and one has another signature.
    await db.query(`
      select herald.grant_listen('${listens.name}'), herald.grant_read('${reads.name}');
      revoke execute on function herald.drop_group from ${reads.name};
      drop function herald.last_on, herald.acknowledge_lost_place, herald.discard_dead_letters;
      drop view herald.log_status;
      create function herald.discard_dead_letters(boolean) returns integer language sql return 0;
      revoke all on function herald.discard_dead_letters from public;
      grant execute on function herald.discard_dead_letters to ${byHand.name} with grant option;
      grant select on herald.groups to ${byHand.name};
      alter default privileges grant all on functions to ${app.name};
      alter default privileges grant all on tables to ${app.name}, public;
      delete from herald.settings`);
    await install(db.url);

    const holders = (check) =>
      db.value(
        `select array(select substring(role from '[a-z]+$') from unnest($1::text[]) role where ${check})`,
        [[listens.name, reads.name, byHand.name, app.name]],
      );
    const mayCall = (signature, how = "execute") =>
      holders(`has_function_privilege(role, 'herald.${signature}', '${how}')`);
    const mayRead = (table) => holders(`has_table_privilege(role, 'herald.${table}', 'select')`);
    expect(await mayCall("last_on(text)")).toEqual(["listens", "reads"]);
    expect(await mayRead("log_status")).toEqual(["listens", "reads"]);
    expect(await mayCall("acknowledge_lost_place(text)")).toEqual(["reads"]);
    expect(await mayCall("discard_dead_letters(text, bigint[])", "execute with grant option")).toEqual([
      "hand",
    ]);
    expect(await mayCall("drop_group(text)")).toEqual([]);
    expect(await mayRead("groups")).toEqual(["reads", "hand"]);
  });
});

test("every name in the list of rights exists, and belongs to one right", async () => {
  const db = await logDatabase();
  expect(
    await db.query(`select name from herald.right_objects, unnest(names) name
      group by name having count(*) > 1 or name not in (select name from herald.objects)`),
  ).toEqual([]);
});
