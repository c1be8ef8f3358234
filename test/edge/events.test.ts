// What only the edge does for server-sent events. test/conformance has the rest.
import { expect, test } from "vitest";
import { readEvents } from "../support/event-reader.ts";
import { range, startEdge } from "./rig.ts";

test("a stream of events keeps no object awake, and outlasts their hibernation", async () => {
  const rig = startEdge();
  await rig.bridge();
  const events = await readEvents(await rig.fetch("/events?channel=orders"));
  for (const n of [1, 2]) {
    await rig.parked();
    await rig.evict("weur/0");
    await rig.evict("hub");
    await rig.send("orders", n);
    await expect.poll(events.seen).toEqual(range(1, n).map(String));
  }
  events.close();
  await expect.poll(async () => (await rig.stats()).sockets).toBe(0);
});

test("a Gateway that cannot be reached ends the stream, with a status that lets EventSource try again", async () => {
  const rig = startEdge();
  rig.faults.of = () => new Error("The object was reset.");
  const events = await readEvents(await rig.fetch("/events?channel=orders"));
  expect([events.response.status, await events.ended]).toMatchObject([200, { code: "CONNECTION_FAILED" }]);
});
