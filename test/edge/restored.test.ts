import { expect, test } from "vitest";
import { range, startEdge } from "./rig.ts";

test("with NOTIFY, a Hub whose storage goes back in time gives a gap, and no cursor twice", async () => {
  const rig = startEdge();
  const bridge = await rig.bridge();
  const client = await rig.listener();
  await rig.parked();
  const backup = await rig.inside("hub", ({ storage }) => [...storage.sql.exec("select * from shelf").raw()]);

  // A break before the restore, and one after it, would each skip the same count of numbers.
  rig.database.disconnect();
  await expect.poll(client.seen).toEqual(["gap:reconnect"]);
  await rig.send("orders", 1, 5);
  await expect.poll(() => client.seen().length).toBe(6);
  await bridge.stored(5);
  const cursor = client.cursor();
  client.close();

  await rig.inside("hub", ({ storage }) => {
    storage.sql.exec("delete from shelf");
    for (const row of backup) storage.sql.exec("insert into shelf values (?, ?, ?, ?)", ...row);
  });
  await rig.evict("hub", { webSockets: "close" });
  await bridge.attach();
  const back = await rig.listener("channel=orders&region=enam");
  await rig.send("orders", 6, 15);
  await expect.poll(back.seen).toEqual(range(6, 15));
  expect(await back.replay(cursor)).toEqual(["gap:reconnect", ...range(6, 15)]);
});
