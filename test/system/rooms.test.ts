// Rooms across hosts: Node gateways, cells, direct mode and hibernation, and a live query on their members.
import { describe, expect, onTestFinished, test } from "vitest";
import { liveRows } from "../../src/client.ts";
import { joinRoom } from "../../src/room.ts";
import { startNodeHost } from "../support/node-host.ts";
import { heard, names, passTime, ROOM_VARS, startRooms } from "../support/rooms.ts";

async function nodeHost({ database }) {
  const vars = { ...ROOM_VARS, HERALD_PUBLIC_CHANNELS: "shop.>" };
  const host = await startNodeHost(database.url, { durable: true, vars });
  onTestFinished(() => host.destroy());
  return host;
}

describe.for(["a bridge", "direct mode"])("with %s", (source) => {
  test("members on two Node gateways, two cells and two regions see and hear each other", async () => {
    const isDirect = source === "direct mode";
    const vars = { HERALD_CELLS: "2", HERALD_PARK_AFTER_MS: "30" };
    const system = await startRooms({ vars, bridged: !isDirect });
    if (isDirect)
      await system.worker.restart({
        vars: { HERALD_DATABASE_URL: system.database.url, HERALD_DURABLE: "true" },
      });
    const [one, two] = [await nodeHost(system), await nodeHost(system)];
    const places = {
      a: { region: "weur&cell=0" },
      b: { region: "enam&cell=0" },
      c: { region: "weur&cell=1" },
      d: { url: one.wsUrl },
      e: { url: two.wsUrl },
    };
    const everyone = Object.keys(places);
    const rooms = await Promise.all(
      everyone.map(async (name) =>
        joinRoom(await system.connect(places[name]), "shop.7", { state: { name } }),
      ),
    );
    await expect.poll(() => rooms.map(names)).toEqual(rooms.map(() => everyone));
    expect((await system.stats()).gateways.filter(({ sockets }) => sockets)).toHaveLength(3);

    // The largest signal, in the characters that grow most on the way. One that waits too long is dropped, so it is repeated.
    const large = "é".repeat(1023);
    const signals = rooms.map(heard);
    const senders = () => signals.map((each) => [...new Set(each.map(([name]) => name))].sort().join(""));
    const sendAll = () => {
      for (const room of rooms) room.send(large);
      return senders();
    };
    await expect.poll(sendAll, { interval: 500 }).toEqual(["bcde", "acde", "abde", "abce", "abcd"]);
    expect(signals.flat().filter(([, data]) => data !== large)).toEqual([]);

    await one.kill();
    await passTime(system.database, 36);
    await expect.poll(() => names(rooms[0])).toEqual(["a", "b", "c", "e"]);
    await one.restart();
    await expect.poll(() => rooms.map(names)).toEqual(rooms.map(() => everyone));
  });
});

test("a live query joins the members to a table of users", async () => {
  const system = await startRooms({ host: "node" });
  await system.database.query(`
    create table users (id text primary key, name text);
    insert into users values ('ann', 'Ann'), ('bob', 'Bob');
    select herald.watch_query('shop.{shop}.online', $$
      select u.id, u.name, count(*)::int as tabs
      from herald.members m join users u on u.id = m.sub
      where m.room = 'shop.' || $1
      group by u.id $$, key => '{id}')`);
  const online = await liveRows(await system.connect(), "shop.7.online");
  const join = async (sub, room) => joinRoom(await system.user(sub), room);
  const [, , bob] = await Promise.all([join("ann", "shop.7"), join("ann", "shop.7"), join("bob", "shop.7")]);
  await join("bob", "shop.8");
  const ann = { id: "ann", name: "Ann", tabs: 2 };
  await expect.poll(() => online.rows).toEqual([ann, { id: "bob", name: "Bob", tabs: 1 }]);
  await Promise.all([bob.close(), system.database.query("update users set name = 'Anna' where id = 'ann'")]);
  await expect.poll(() => online.rows).toEqual([{ ...ann, name: "Anna" }]);
});

test("without durable mode a join says so", async () => {
  const system = await startRooms({ host: "node", durable: false });
  await expect(joinRoom(await system.connect(), "shop.7")).rejects.toMatchObject({
    code: "UNSUPPORTED",
    message: expect.stringContaining("Rooms need durable mode"),
  });
});
