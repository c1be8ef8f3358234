import { expect, test } from "vitest";
import { read, recorder } from "../../support/events.ts";
import { settle, steppedHerald } from "../../support/stepped-driver.ts";

test("listens made in one tick share one LISTEN, and closes share one UNLISTEN", async () => {
  const { herald, step } = await steppedHerald();
  const listening = Promise.all([herald.listen("a"), herald.listen(["a", "b"]), herald.listen("c")]);
  await step.answer("listen a b c");
  expect(herald.activeChannels).toBe(3);
  await Promise.all((await listening).map((subscription) => subscription.close()));
  await step.answer("unlisten a b c");
  expect(herald.activeChannels).toBe(0);
});

test("listen does not resolve before its LISTEN is answered", async () => {
  const { herald, step } = await steppedHerald();
  let resolved = false;
  herald.listen("a").then(() => {
    resolved = true;
  });
  const call = await step.take("listen a");
  expect(resolved).toBe(false);
  call.resolve();
  await settle();
  expect(resolved).toBe(true);
});

test("a channel stays listened to until its last subscription leaves", async () => {
  const { herald, step, listen } = await steppedHerald();
  const first = await listen("a");
  const second = await herald.listen("a");
  await first.close();
  await first.close();
  step.message("a", 1);
  expect(await read(second, 1)).toEqual([1]);
  expect(step.calls).toEqual([]);
  await second.close();
  await step.answer("unlisten a");
});

test("two callers that share a failing LISTEN are both rejected, and a later try works", async () => {
  const { herald, step, listen } = await steppedHerald();
  const both = Promise.allSettled([herald.listen("a"), herald.listen("a")]);
  await step.fail("listen a");
  await step.answer("ping");
  expect((await both).map(({ reason }) => reason.cause.message)).toEqual(["refused", "refused"]);
  expect(herald.stats()).toMatchObject({ channels: 0, subscriptions: 0 });
  const later = await listen("a");
  step.message("a", 1);
  expect(await read(later, 1)).toEqual([1]);
});

test("a LISTEN that fails because the connection died is sent again, and its caller waits", async () => {
  const { herald, step, lose, reconnect } = await steppedHerald();
  const listening = herald.listen("a");
  await step.fail("listen a");
  await step.take("ping");
  await lose();
  await reconnect();
  await step.answer("listen a");
  step.message("a", 1);
  expect(await read(await listening, 1)).toEqual([1]);
});

test("listening while the channel's UNLISTEN is in flight sends a fresh LISTEN", async () => {
  const { herald, step, listen } = await steppedHerald();
  await (await listen("a")).close();
  const unlisten = await step.take("unlisten a");
  const again = herald.listen("a");
  unlisten.resolve();
  await step.answer("listen a");
  step.message("a", 1);
  expect(await read(await again, 1)).toEqual([1]);
});

test("the late answer to an abandoned LISTEN does not stand for a newer one", async () => {
  const { herald, step } = await steppedHerald();
  const controller = new AbortController();
  const abandoned = herald.listen("a", { signal: controller.signal });
  const stale = await step.take("listen a");
  controller.abort(new Error("changed my mind"));
  await expect(abandoned).rejects.toThrow("changed my mind");
  await step.take("unlisten a");
  let live = false;
  herald.listen("a").then(() => {
    live = true;
  });
  stale.resolve();
  const fresh = await step.take("listen a");
  expect(live).toBe(false);
  fresh.resolve();
  await settle();
  expect(live).toBe(true);
});

test("subscribe, unsubscribe and subscribe in one tick subscribes once", async () => {
  const { herald, step } = await steppedHerald();
  const controller = new AbortController();
  const first = herald.listen("a", { signal: controller.signal }).catch((error) => error.name);
  controller.abort();
  const second = herald.listen("a");
  await step.answer("listen a");
  expect(await first).toBe("AbortError");
  await second;
  expect(step.calls).toEqual([]);
});

test("the reconnect gap comes only once LISTEN is live again, and before any new message", async () => {
  const { step, listen, lose, reconnect, states } = await steppedHerald();
  const handler = recorder();
  await listen("a", handler);
  step.message("a", 1);
  await lose();
  await reconnect();
  const again = await step.take("listen a");
  step.message("a", 2);
  expect(handler.seen).toEqual([1]);
  again.resolve();
  await settle();
  step.message("a", 3);
  expect(handler.seen).toEqual([1, "reconnect", 3]);
  expect(states).toEqual(["connected", "disconnected", "reconnected"]);
});

test("a subscription on several channels gets one gap, and one that began in the outage gets none", async () => {
  const { herald, step, listen, lose, reconnect } = await steppedHerald();
  const [old, newcomer] = [recorder(), recorder()];
  await listen(["a", "b"], old);
  await lose();
  const joining = herald.listen("a", newcomer);
  await reconnect();
  await step.answer("listen a b");
  await joining;
  step.message("a", 1);
  expect([old.seen, newcomer.seen]).toEqual([["reconnect", 1], [1]]);
});

test("gapOnReconnect is read at each reconnect, and a subscription's own setting wins", async () => {
  const { herald, step, listen, lose, reconnect } = await steppedHerald();
  const [plain, insisting] = [recorder(), recorder()];
  await listen("a", plain);
  await herald.listen("a", insisting, { gapOnReconnect: true });
  herald.gapOnReconnect = false;
  await lose();
  await reconnect();
  await step.answer("listen a");
  expect([plain.seen, insisting.seen]).toEqual([[], ["reconnect"]]);
});

test("whatever a stale connection says is ignored", async () => {
  const { step, listen, lose, reconnect, states } = await steppedHerald();
  const handler = recorder();
  await listen("a", handler);
  const stale = step.connections[0];
  await lose();
  await reconnect();
  await step.answer("listen a");
  stale.sink.deliver({ type: "message", channel: "a", payload: "1" });
  stale.sink.lost(new Error("again"));
  await settle();
  expect(stale.closed).toBe(true);
  expect(handler.seen).toEqual(["reconnect"]);
  expect(states).toEqual(["connected", "disconnected", "reconnected"]);
});

test("a channel left during an outage is not listened to again, and one left during the LISTEN is undone", async () => {
  const { herald, step, listen, lose, reconnect } = await steppedHerald();
  const [a, b] = [await listen("a"), await listen("b")];
  await lose();
  await a.close();
  await reconnect();
  const again = await step.take("listen b");
  await b.close();
  again.resolve();
  await step.answer("unlisten b");
  expect(herald.activeChannels).toBe(0);
});

test("when connecting works but LISTEN keeps failing, the retries count up and one error is reported", async () => {
  const retries = [];
  const retryDelayMs = (retry) => retries.push(retry) && Infinity;
  const { step, listen, lose, reconnect, errors, states } = await steppedHerald({ retryDelayMs });
  await listen("a");
  await lose();
  for (let attempt = 0; attempt < 4; attempt++) {
    await reconnect();
    await step.fail("listen a");
  }
  expect(retries).toEqual([1, 2, 3, 4, 5]);
  expect(errors).toHaveLength(1);
  expect(states).toEqual(["connected", "disconnected"]);
  expect(step.connections.every((connection) => connection.closed)).toBe(true);
});

test.for(["a pending listen", "a backoff", "a connect"])(
  "close during %s rejects the waiters",
  async (moment) => {
    const { herald, step, lose, states } = await steppedHerald();
    if (moment !== "a pending listen") await lose();
    if (moment === "a connect") herald.wake();
    const waiting = herald.listen("a").catch((error) => error.code);
    await settle();
    await herald.close();
    expect(await waiting).toBe("CLOSED");
    for (const call of step.calls) call.resolve();
    await settle();
    expect(step.connections.map(({ closed }) => closed)).toEqual(
      moment === "a connect" ? [true, true] : [true],
    );
    expect(states.at(-1)).toBe("closed");
    await expect(herald.listen("a")).rejects.toMatchObject({ code: "CLOSED" });
    await expect(herald.notify("a")).rejects.toMatchObject({ code: "CLOSED" });
  },
);

test("a notify waits for an earlier LISTEN on its channel, and later ones keep behind it", async () => {
  const { herald, step } = await steppedHerald();
  const listening = herald.listen("a");
  const sending = Promise.all([herald.notify("a", 1), herald.notify("b", 2)]);
  const call = await step.take("listen a");
  expect(step.sent).toEqual([]);
  call.resolve();
  await Promise.all([listening, sending]);
  expect(step.sent).toEqual(["a 1", "b 2"]);
});

test("a refused channel fails its own listen and ends its subscriptions, and no others", async () => {
  const { herald, step, listen } = await steppedHerald();
  const refusal = Object.assign(new Error("no"), { name: "HeraldError", code: "FORBIDDEN" });
  const [revoked, kept] = [await listen(["a", "b"]), await herald.listen("b")];
  const refused = herald.listen(["c", "d"]);
  await step.take("listen c d");
  step.message("a", 1);
  step.sink.refuse("a", refusal);
  step.sink.refuse("c", refusal);
  step.message("b", 2);
  await expect(refused).rejects.toBe(refusal);
  expect(await read(revoked, 1)).toEqual([1]);
  await expect(read(revoked, 1)).rejects.toBe(refusal);
  expect(await read(kept, 1)).toEqual([2]);
  expect(herald.activeChannels).toBe(1);
});
