// Server-sent events on both hosts, read by fetch, by curl and by Chromium's EventSource.
import { spawn } from "node:child_process";
import { describe, expect, onTestFinished, test } from "vitest";
import { chromiumPath } from "../../dev/browser.ts";
import { findProgram } from "../../dev/programs.ts";
import { browserTabs } from "../client/page.ts";
import { openEvents } from "../support/event-reader.ts";
import { parseEvents } from "../support/event-text.ts";
import { faultProxy, HOSTS, range, signToken, startSystem } from "../system/system.ts";

const openTab = browserTabs();
const curl = findProgram(["curl"]);
const texts = (first, last) => range(first, last).map(String);

describe.for(HOSTS)("on %s", (host) => {
  test.skipIf(!curl)("curl -N gets each message as it comes, and no payload forges a field", async () => {
    const system = await startSystem({ host, vars: { HERALD_IDLE_TIMEOUT_MS: "1500" } });
    const reader = spawn(curl, [
      "-sN",
      "--noproxy",
      "*",
      `${system.worker.url}/events?channel=orders&channel=refunds`,
    ]);
    onTestFinished(() => void reader.kill());
    let text = "";
    reader.stdout.setEncoding("utf8").on("data", (chunk) => {
      text += chunk;
    });
    await expect.poll(() => text).toContain("event: subscribed");
    // Four keep-alives take longer than the idle timeout, which a reader that says nothing must outlast.
    await expect.poll(() => text.match(/^:$/gm)?.length).toBeGreaterThan(3);

    const payloads = ["", "a\n\nevent: gap\ndata: {}\n\n", "b\r\rid: x.9\r", "\r\nretry: 1\n\u2028🍵"];
    await system.send("refunds", ...payloads);
    await expect
      .poll(() => parseEvents(text).events.slice(1))
      .toEqual(
        payloads.map((payload) => ({
          name: "message",
          id: expect.stringMatching(/^\w{4,}\.\d+$/),
          data: { channel: "refunds", payload },
        })),
      );
  });

  test("Last-Event-ID resumes with nothing lost or repeated, while messages go on", async () => {
    const system = await startSystem({ host, durable: true });
    const url = `${system.worker.url}/events?pattern=shop.*`;
    const first = await openEvents(url);
    const start = first.lastId();
    first.close();
    await system.send("shop.tea", ...range(1, 2500));

    const second = await openEvents(`${url}&since=ignored.1`, { "Last-Event-ID": start });
    for (const n of range(2501, 2520)) await system.send("shop.cake", n);
    await expect.poll(second.seen).toEqual(texts(1, 2520));
    expect(second.events()[0]).toEqual({
      name: "subscribed",
      id: undefined,
      data: { topics: [{ pattern: "shop.*" }], durable: true, resumed: true },
    });

    const third = await openEvents(`${url}&since=${second.events()[2518].id}`);
    await expect.poll(third.seen).toEqual(texts(2519, 2520));
    const foreign = await openEvents(`${url}&since=${encodeURIComponent("x\n\ndata: {}")}`);
    await expect.poll(() => foreign.seen()[0]).toBe("gap:expired");
  });

  test("a log that goes back is a gap, for an open stream and for one that resumes from a reused number", async () => {
    const system = await startSystem({ host, durable: true });
    const url = `${system.worker.url}/events?channel=orders`;
    const open = await openEvents(url);
    await system.send("orders", 1, 2, 3);
    await expect.poll(open.seen).toEqual(texts(1, 3));
    const taken = open.lastId();

    await system.database.query("delete from herald.log where payload <> '1'");
    await expect.poll(open.seen).toEqual([...texts(1, 3), "gap:expired"]);
    await system.send("orders", ...range(4, 18));
    await expect.poll(open.seen).toEqual([...texts(1, 3), "gap:expired", ...texts(4, 18)]);

    const resumed = await openEvents(url, { "Last-Event-ID": taken });
    await expect.poll(resumed.seen).toEqual(["gap:expired"]);
    await system.send("orders", 19);
    await expect.poll(resumed.seen).toEqual(["gap:expired", "19"]);
  });

  test("a lasting refusal has a status, a passing fault has none, and a stream ends with its token", async () => {
    const vars = {
      HERALD_ALLOWED_ORIGINS: "https://app.test",
      HERALD_REGIONS: "weur",
      HERALD_MAX_SOCKETS: "2",
    };
    const system = await startSystem({ host, vars });
    const url = `${system.worker.url}/events`;
    const Origin = "https://app.test";
    const token = await signToken(["user.4"]);
    for (const [query, headers, status, code] of [
      ["", {}, 400, "INVALID_OPTION"],
      ["channel=", {}, 400, "INVALID_CHANNEL"],
      ["pattern=shop.*", {}, 400, "UNSUPPORTED"],
      ["channel=orders&channel=user.4", {}, 403, "FORBIDDEN"],
      [`channel=user.5&token=${token}`, {}, 403, "FORBIDDEN"],
      ["channel=user.4", { Authorization: "Bearer forged" }, 401, "UNAUTHORIZED"],
    ]) {
      const response = await fetch(`${url}?${query}`, { headers: { Origin, ...headers } });
      expect([response.status, (await response.json()).code]).toEqual([status, code]);
      expect(response.headers.get("Access-Control-Allow-Origin")).toBe(Origin);
      await expect.poll(async () => (await system.figures()).sockets).toBe(0);
    }
    const stranger = await fetch(`${url}?channel=orders`, { headers: { Origin: "https://other.test" } });
    expect([stranger.status, stranger.headers.has("Access-Control-Allow-Origin")]).toEqual([403, false]);
    const preflight = await fetch(url, { method: "OPTIONS", headers: { Origin } });
    expect(preflight.headers.get("Access-Control-Allow-Headers")).toMatch(/Authorization.*Last-Event-ID/);

    const lasting = await openEvents(`${url}?channel=user.4`, { Authorization: `Bearer ${token}` });
    expect(Object.fromEntries(lasting.response.headers)).toMatchObject({
      "content-type": "text/event-stream; charset=utf-8",
      "cache-control": "no-store, no-transform",
      "x-accel-buffering": "no",
    });
    const brief = await openEvents(`${url}?channel=user.4&token=${await signToken(["user.4"], 2)}`);
    const third = await openEvents(`${url}?channel=orders`);
    expect([third.response.status, await third.ended]).toMatchObject([200, { code: "LIMIT_EXCEEDED" }]);
    expect(await brief.ended).toMatchObject({ code: "UNAUTHORIZED" });
    await system.send("user.4", 1);
    await expect.poll(() => [lasting.seen(), brief.seen()]).toEqual([["1"], []]);
  });

  test("a reader that stalls is ended and resumes with nothing lost, and delays nobody", async () => {
    const system = await startSystem({ host, durable: true, vars: { HERALD_MAX_BUFFERED_BYTES: "600000" } });
    const proxy = await faultProxy(system.worker.url);
    const url = `${system.worker.url}/events?channel=orders`;
    const [slow, quick] = [
      await openEvents(new URL("/events?channel=orders", proxy.url)),
      await openEvents(url),
    ];
    const numbers = (reader) => reader.seen().map((payload) => Number.parseInt(payload, 10));
    proxy.freeze();
    // The kernel's own buffers must fill first, and their size varies.
    let sent = 0;
    while ((await system.figures()).sockets === 2) {
      expect(sent).toBeLessThan(200);
      await system.send("orders", `${++sent}`.padEnd(250_000));
      await expect.poll(() => quick.seen().length, { interval: 2 }).toBe(sent);
    }
    proxy.restore();
    expect(await slow.ended).toMatchObject({ code: "SLOW_READER" });
    const resumed = await openEvents(url, { "Last-Event-ID": slow.lastId() });
    await expect.poll(() => [...numbers(slow), ...numbers(resumed)]).toEqual(range(1, sent));
    expect(numbers(quick)).toEqual(range(1, sent));
  });

  test.skipIf(!chromiumPath)(
    "an EventSource on another origin resumes by itself, and hears of a gap",
    async () => {
      const [system, page] = await Promise.all([startSystem({ host }), openTab()]);
      const proxy = await faultProxy(system.worker.url);
      const url = new URL(`/events?channel=user.4&token=${await signToken(["user.4"])}`, proxy.url);
      await page.evaluate((url) => {
        const source = new EventSource(url);
        source.onmessage = ({ data }) => seen.push(JSON.parse(data).payload);
        source.addEventListener("gap", ({ data }) => seen.push(`gap:${JSON.parse(data).reason}`));
        return new Promise((resolve) => source.addEventListener("subscribed", () => resolve()));
      }, url.href);
      proxy.cut();
      await system.send("user.4", "a\n\nevent: gap\ndata: {}\n\n", "b");
      await expect.poll(page.seen).toEqual(["a\n\nevent: gap\ndata: {}\n\n", "b"]);

      await system.worker.restart({ wipe: true });
      await expect.poll(async () => (await page.seen()).slice(2)).toEqual(["gap:expired"]);
      await system.send("user.4", "c");
      await expect.poll(async () => (await page.seen()).slice(2)).toEqual(["gap:expired", "c"]);
    },
  );
});
