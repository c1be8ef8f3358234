import { expect, onTestFinished, test } from "vitest";
import { connect, memoryDriver, mergeDrivers } from "../../src/index.ts";
import { nextStatus, take } from "../support/events.ts";

async function open({ usDown = false, ...options } = {}) {
  const [eu, us] = [memoryDriver(), memoryDriver()];
  us.disconnect({ stayDown: usDown });
  const herald = await connect(mergeDrivers({ eu, us }), {
    minBackoffMs: 1,
    maxBackoffMs: 5,
    onError() {},
    ...options,
  });
  onTestFinished(() => herald.close());
  return { herald, us };
}

const message = (source, data) => expect.objectContaining({ type: "message", source, data });
const usGap = { type: "gap", reason: "reconnect", source: "us" };

test("one database going down does not stop the other, and events name their source", async () => {
  const { herald, us } = await open();
  const subscription = await herald.listen("a");
  const down = nextStatus(herald, "disconnected");
  us.disconnect({ stayDown: true });
  expect(await down).toMatchObject({ source: "us" });
  expect(herald.connected).toBe(false);
  await herald.notify("a", 1, { source: "eu" });
  const up = nextStatus(herald, "reconnected");
  us.restore();
  expect(await up).toEqual({ state: "reconnected", source: "us" });
  await herald.notify("a", 2, { source: "us" });
  expect(await take(subscription, 3)).toEqual([message("eu", 1), usGap, message("us", 2)]);
});

test("a listen made while one database is down resolves, and gets a gap when that one joins", async () => {
  const { herald, us } = await open({ usDown: true, lazy: true });
  const subscription = await herald.listen("a");
  await herald.notify("a", 0, { source: "us" });
  us.restore();
  const events = [];
  while (events.at(-1)?.source !== "us") events.push(...(await take(subscription, 1)));
  expect(events.at(-1)).toEqual(usGap);
  await herald.notify("a", 1, { source: "us" });
  expect(await take(subscription, 1)).toEqual([message("us", 1)]);
});

test("connect names the database that it cannot reach", async () => {
  await expect(open({ usDown: true })).rejects.toMatchObject({
    code: "CONNECTION_FAILED",
    message: expect.stringMatching(/^us: /),
  });
});

test("notify needs a source, and durable mode needs one database", async () => {
  const { herald } = await open();
  await expect(herald.notify("a", 1)).rejects.toThrow(/eu, us/);
  await expect(open({ durable: true })).rejects.toMatchObject({ code: "UNSUPPORTED" });
});
