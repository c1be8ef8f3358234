// When the client fetches a token, and what it does when it cannot get a good one.
import { expect, onTestFinished, test, vi } from "vitest";
import { record } from "./record.ts";
import { scriptedEdge } from "./scripted-edge.ts";

const tokensOf = (edge) => edge.sent("auth").map(({ token }) => token);
const counting = () => {
  let calls = 0;
  return async () => `token${++calls}`;
};

test("a token is fetched afresh for each connection, and travels in a frame", async () => {
  const edge = await scriptedEdge();
  await edge.connect({ token: counting() });
  edge.drop();
  await expect.poll(() => tokensOf(edge)).toEqual(["token1", "token2"]);
  expect(edge.paths).toEqual(["/ws?v=1&packed=1", "/ws?v=1&packed=1"]);
});

test("a token read from a file may have a BOM and a line end", async () => {
  const edge = await scriptedEdge();
  await edge.connect({ token: "\uFEFFabc\r\n" });
  expect(tokensOf(edge)).toEqual(["abc"]);
});

test("a refresh that fails is retried on the same socket, and reported once", async () => {
  const edge = await scriptedEdge({ expiresInMs: 100 });
  let calls = 0;
  await edge.connect({
    token() {
      if (++calls === 2 || calls === 3) throw new Error("the token server is down");
      return `token${calls}`;
    },
  });
  await expect.poll(() => tokensOf(edge).slice(0, 2)).toEqual(["token1", "token4"]);
  expect(edge.paths).toHaveLength(1);
  expect(edge.errors).toMatchObject([{ message: expect.stringContaining("the token server is down") }]);
});

test("a token source that fails during a reconnect costs no subscription", async () => {
  const edge = await scriptedEdge();
  let calls = 0;
  const token = () => (++calls === 2 ? Promise.reject(new Error("offline")) : "token");
  const seen = await record(await edge.connect({ token }), "private");
  edge.drop();
  edge.publish("private", 1);
  await expect.poll(() => seen).toEqual([1]);
  expect([calls, edge.sent("subscribe").length]).toEqual([3, 2]);
});

/** An edge that answers each token but "fresh" with an error of `code`. */
const choosyEdge = (code) =>
  scriptedEdge({
    answer(frame, socket) {
      if (frame.type !== "auth" || frame.token === "fresh") return false;
      socket.reply({ type: "error", id: frame.id, code, message: "refused" });
      return true;
    },
  });

test("an expired token at a reconnect is not used to subscribe, so the next one resumes", async () => {
  const edge = await choosyEdge("UNAUTHORIZED");
  const tokens = ["fresh", "expired"];
  const seen = await record(await edge.connect({ token: () => tokens.shift() ?? "fresh" }), "private");
  edge.drop();
  edge.publish("private", 1);
  await expect.poll(() => seen).toEqual([1]);
  expect([tokensOf(edge), edge.sent("subscribe").length]).toEqual([["fresh", "expired", "fresh"], 2]);
});

test("a token that runs out between auth and subscribe costs no subscription", async () => {
  const edge = await scriptedEdge({
    answer(frame, socket) {
      if (frame.type !== "subscribe" || tokensOf(edge).at(-1) !== "token2") return false;
      socket.reply({ type: "refused", topic: "private", code: "UNAUTHORIZED", message: "expired" });
      socket.reply({ type: "subscribed", id: frame.id, topics: [] });
      return true;
    },
  });
  const seen = await record(await edge.connect({ token: counting() }), "private");
  edge.drop();
  edge.publish("private", 1);
  await expect.poll(() => seen).toEqual([1]);
  expect(tokensOf(edge)).toEqual(["token1", "token2", "token3"]);
});

test("a source that gives only expired tokens holds public channels up for three retries", async () => {
  const edge = await choosyEdge("UNAUTHORIZED");
  const tokens = ["fresh"];
  const seen = await record(await edge.connect({ token: () => tokens.shift() ?? "expired" }), "public");
  edge.drop();
  edge.publish("public", 1);
  await expect.poll(() => seen).toEqual([1]);
  expect(edge.paths).toHaveLength(5);
});

test("a token that grants too much is reported, and public channels still work", async () => {
  const edge = await choosyEdge("LIMIT_EXCEEDED");
  const seen = await record(await edge.connect({ token: "huge" }), "public");
  edge.publish("public", 1);
  await expect.poll(() => seen).toEqual([1]);
  expect(edge.errors).toMatchObject([{ code: "LIMIT_EXCEEDED" }]);
});

test("onTokenChange hears of another token and of a refresh, until it is removed", async () => {
  const edge = await scriptedEdge();
  const tokens = [null, "a", "a", "a", "b"];
  const client = await edge.connect({ token: () => tokens.shift() });
  const changed = vi.fn();
  const remove = client.onTokenChange(changed);
  for (const expected of [1, 1]) {
    edge.drop();
    await new Promise((resolve) => client.on("status", ({ state }) => state === "reconnected" && resolve()));
    expect(changed).toHaveBeenCalledTimes(expected);
  }
  await client.refreshToken();
  remove();
  await client.refreshToken();
  expect(changed).toHaveBeenCalledTimes(2);
});

test("a token source that fails at the start fails connect, with the cause", async () => {
  const edge = await scriptedEdge();
  const cause = new Error("offline");
  await expect(edge.connect({ token: () => Promise.reject(cause) })).rejects.toMatchObject({
    code: "CONNECTION_FAILED",
    cause,
  });
  await expect.poll(() => edge.sockets.size).toBe(0);
});

test("after a sleep that outlasted the token, a listen waits for a fresh one and keeps its order", async () => {
  const order = [];
  const edge = await scriptedEdge({ expiresInMs: 3_600_000, answer: ({ type }) => void order.push(type) });
  const client = await edge.connect({ token: counting() });
  const old = await client.listen("old");
  const clock = vi.spyOn(Date, "now").mockReturnValue(Date.now() + 7_200_000);
  onTestFinished(() => clock.mockRestore());
  order.length = 0;
  await old.close();
  await client.listen("old");
  expect(order).toEqual(["auth", "unsubscribe", "subscribe"]);
  expect(tokensOf(edge)).toEqual(["token1", "token2"]);
});

test("a slow fetch never puts its token over a newer one", async () => {
  const edge = await scriptedEdge();
  const slow = Promise.withResolvers();
  const tokens = [null, slow.promise, "newer"];
  const client = await edge.connect({ token: () => tokens.shift() });
  const refreshes = [client.refreshToken(), client.refreshToken()];
  await client.listen("orders");
  slow.resolve("older");
  await Promise.all(refreshes);
  expect(tokensOf(edge)).toEqual([null, "older", "newer"]);
});

test("refreshToken while disconnected leaves the fetch to the next connection", async () => {
  const edge = await scriptedEdge();
  const client = await edge.connect({ token: counting(), minBackoffMs: 60_000 });
  edge.drop();
  await expect.poll(() => client.connected).toBe(false);
  await client.refreshToken();
  expect(tokensOf(edge)).toEqual(["token1"]);
});
