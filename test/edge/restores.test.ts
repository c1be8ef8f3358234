// What a Gateway's clients are told when the log has gone back, and is slow to answer.
import { expect, test, vi } from "vitest";
import { sleep } from "../../src/core/async/time.ts";
import { memoryLog } from "./memory-log.ts";
import { startEdge } from "./rig.ts";

/** A Gateway whose client has seen messages that a restore has since taken back. Nothing is written afterwards. */
async function aheadOfTheLog(beforeRead, parkAfterMs = 10) {
  const rig = startEdge({ HERALD_PARK_AFTER_MS: parkAfterMs }, {}, memoryLog());
  await rig.send("orders", 0);
  const first = await rig.bridge();
  const client = await rig.listener();
  await rig.send("orders", 1, 3);
  await expect.poll(client.seen).toEqual([1, 2, 3]);
  await first.relay.stop();
  rig.database.restore(1);
  rig.database.beforeRead = beforeRead;
  return { rig, client, bridge: await rig.bridge({ term: 2 }) };
}

test("a Gateway hears of a restore from a log that answers later than it wants to park", async () => {
  const { rig, client } = await aheadOfTheLog(() => sleep(200));
  await expect.poll(client.seen).toEqual([1, 2, 3, "gap:expired"]);
  await rig.parked();
});

test("a page from after a restore does not overtake the gap that tells of it", async () => {
  const { promise: held, resolve: release } = Promise.withResolvers();
  // The first read is the link's own, which finds the gap.
  const read = vi.fn().mockReturnValueOnce(held);
  const { client } = await aheadOfTheLog(read, 60_000);
  await expect.poll(() => read).toHaveBeenCalled();
  client.send({ type: "read", id: 99, topics: ["orders"], after: "log.0.check0" });
  await expect.poll(() => client.of("page").length || read.mock.calls.length > 2).toBeTruthy();
  release();
  await expect.poll(() => client.of("page")).toHaveLength(1);
  expect(client.frames.slice(0, client.frames.indexOf(client.of("page")[0]))).toContainEqual(
    expect.objectContaining({ events: [expect.objectContaining({ reason: "expired" })] }),
  );
});

test("a Gateway that waits for the log parks when the bridge goes away", async () => {
  const read = vi.fn(() => new Promise(() => {}));
  const { rig, bridge } = await aheadOfTheLog(read);
  await expect.poll(() => read).toHaveBeenCalled();
  bridge.link.close();
  await rig.parked();
});
