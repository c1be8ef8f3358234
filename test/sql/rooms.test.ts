// The SQL of rooms: leases, takeovers, limits and rights.
import * as fc from "fast-check";
import { expect, inject, test } from "vitest";
import { MAX_ROOM_MEMBERS } from "../../src/protocol/rooms.ts";
import { writeMembers } from "../../src/questions/member-answers.ts";
import { liveMembers } from "../../src/room.ts";
import { installScript } from "../../src/schema/script.ts";
import { draw } from "../chaos/schedule.ts";
import { RoomTables } from "../simulation/postgres/rooms.ts";
import { administer, freshDatabase } from "../support/database.ts";
import { logDatabase, reader, record } from "../support/durable.ts";
import { passTime } from "../support/rooms.ts";
import { logged, newRole } from "./servers.ts";

const member = (id, more = {}) => ({ room: "doc.7", id, turn: 1, state: "{}", ...more });

async function write(db, changes, more = {}) {
  const given = { lease: "a", number: 1, leaseMs: 35_000, changes, ...more };
  const { outcomes, latest, refused } = await writeMembers(given, db.query, () => true);
  return outcomes ?? latest ?? refused.code;
}

const ids = async (db) => (await db.query("select id from herald.members order by id")).map(({ id }) => id);

test("any writes, outages and pauses give the outcomes, messages and rows of the simulation's model", async () => {
  const db = await logDatabase();
  const maybe = (arbitrary) => fc.option(arbitrary, { nil: undefined });
  const id = fc.constantFrom("x", "y", "z");
  const change = fc.record({
    id,
    room: fc.constant("doc.7"),
    turn: fc.nat(3),
    sub: maybe(fc.constant("ann")),
    state: maybe(fc.constantFrom('{"n":1}', '{"n":2}')),
    gone: fc.constantFrom(undefined, undefined, undefined, "left", "dropped"),
  });
  const step = fc.record({
    seconds: fc.constantFrom(10, 10, 10, 10, 10, 20),
    given: fc.option(
      fc.record({
        lease: fc.constantFrom("a", "b"),
        number: fc.nat(3),
        leaseMs: fc.constant(35_000),
        changes: fc.uniqueArray(change, { selector: ({ id }) => id }),
        present: fc.option(fc.uniqueArray(id), { nil: undefined, freq: 2 }),
      }),
      { nil: undefined, freq: 2 },
    ),
  });
  const model = new RoomTables();
  const ops = new Set();
  const byId = (a, b) => a.key.id.localeCompare(b.key.id);
  let nowMs = 0;
  for (const { seconds, given } of await draw(step, 1, 200)) {
    nowMs += seconds * 1000;
    await db.query(`
      update herald.room_leases set expires_at = expires_at - interval '${seconds} s';
      update herald.room_members set leaves_at = leaves_at - interval '${seconds} s';
      update herald.room_upkeep set swept_at = clock_timestamp() - interval '${seconds} s'`);
    if (given) expect(await write(db, given.changes, given)).toEqual(model.write(given, nowMs));
    await db.query("select herald.prune()");
    model.sweep(nowMs);
    const messages = model.messages.splice(0).map(({ room, ...message }) => message);
    expect((await logged(db)).sort(byId)).toMatchObject(messages.sort(byId));
    const [{ page }] = await db.query("select page from herald.read_rows('herald.room.doc.7')");
    expect(JSON.parse(page).map(([, row]) => row)).toEqual(model.rows("doc.7"));
    for (const { op } of messages) ops.add(op);
  }
  expect([...ops].sort()).toEqual(["delete", "insert", "update"]);
});

test("a dead gateway's members go with its lease, but only a whole lease after an outage", async () => {
  const db = await logDatabase();
  await write(db, [member("x"), member("y")]);
  await write(db, [member("y", { turn: 2 })], { lease: "b", leaseMs: 150_000 });
  expect(await write(db, [member("y", { gone: "left" })])).toEqual(["overtaken"]);
  await db.query(`update herald.room_leases set expires_at = now() - interval '1 hour';
    update herald.room_upkeep set swept_at = now() - interval '1 hour'; select herald.prune()`);
  await passTime(db, 25);
  expect(await ids(db)).toEqual(["x", "y"]);
  await passTime(db, 11);
  expect(await ids(db)).toEqual(["y"]);
});

test("a renewal touches no member's row, and with no leases a sweep writes nothing", async () => {
  const db = await logDatabase();
  const writes = async (text) =>
    !!(await db.query(`${text}; select pg_current_xact_id_if_assigned() as xid`))[0].xid;
  expect(await writes("select herald.prune()")).toBe(false);
  await write(db, [member("x")]);
  const version = () =>
    db.query("select xmin::text, xmax::text, (select count(*) from herald.pending) from herald.room_members");
  const before = await version();
  await write(db, [], { present: ["x"] });
  expect(await version()).toEqual(before);
});

test("a full room refuses a newcomer and nobody else, and loads whole in pages", async () => {
  const db = await logDatabase();
  const state = JSON.stringify({ text: "x".repeat(300), big: 1e21 });
  const crowd = Array.from({ length: MAX_ROOM_MEMBERS + 1 }, (_, place) => member(`m${place}`, { state }));
  expect((await write(db, crowd)).slice(-2)).toEqual([1, "full"]);
  const changes = [member("m0", { turn: 2 }), member("new"), member("far", { room: "doc.8" })];
  expect(await write(db, changes, { lease: "b" })).toEqual([2, "full", 1]);

  const herald = await reader(db.url);
  const everything = await record(herald, { pattern: ">" });
  const members = await liveMembers(herald, "doc.7");
  expect(members.rows).toHaveLength(MAX_ROOM_MEMBERS);
  expect(members.get({ id: "m7" })).toEqual({ id: "m7", sub: null, state: JSON.parse(state) });
  await db.query("truncate herald.room_members");
  await expect.poll(() => members.rows).toEqual([]);
  await db.publish("orders", "1");
  await everything.sees("1");
});

test("a state that the database's encoding cannot hold fails alone", async () => {
  const db = await freshDatabase(inject("postgresUrl"), "template0 encoding 'LATIN1' locale 'C'");
  await administer(db.url, installScript());
  const changes = [member("x", { state: '{"a":"🙂"}' }), member("y", { state: '{"a":"é\'$1\\\\"}' })];
  expect(await write(db, changes)).toEqual(["invalid", 1]);
  expect(await db.query("select state from herald.members")).toEqual([{ state: { a: "é'$1\\" } }]);
});

test("only a role with grant_rooms writes members, or learns the channel of signals", async () => {
  const db = await logDatabase();
  const role = await newRole(db);
  const session = await db.session(role.url);
  const asRole = { query: async (text, params) => (await session.query(text, params)).rows };
  await expect(ids(asRole)).rejects.toMatchObject({ code: "42501" });
  await db.query(`select herald.grant_listen('${role.name}'); grant pg_read_all_data to ${role.name}`);
  expect(await write(asRole, [member("x")])).toBe("FORBIDDEN");
  await expect(asRole.query("select herald.signal_channel()")).rejects.toMatchObject({ code: "42501" });
  await asRole.query("set row_security = on");
  expect(await asRole.query("select * from herald.room_upkeep")).toEqual([]);

  await db.query(`revoke pg_read_all_data from ${role.name}; select herald.grant_rooms('${role.name}')`);
  expect([await write(asRole, [member("x")]), await ids(asRole)]).toEqual([[1], ["x"]]);
  await db.query(`select herald.revoke_rooms('${role.name}')`);
  expect(await write(asRole, [member("y")])).toBe("FORBIDDEN");
});
