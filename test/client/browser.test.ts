// The client and the React hook in Chromium.
import { describe, expect, test } from "vitest";
import { chromiumPath } from "../../dev/browser.ts";
import { browserTabs } from "./page.ts";
import { scriptedEdge } from "./scripted-edge.ts";

const openTab = browserTabs();

async function listeningTab(edge, options) {
  const page = await openTab();
  await page.evaluate(
    async ([url, options]) => {
      window.herald = await connect(url, options);
      await herald.listen("orders", note);
    },
    [edge.url, options],
  );
  return page;
}

const setHidden = (page, hidden) =>
  page.evaluate((value) => {
    Object.defineProperty(document, "hidden", { value, configurable: true });
    document.dispatchEvent(new Event("visibilitychange"));
  }, hidden);

describe.skipIf(!chromiumPath)("the client", () => {
  const hourLongBackoff = { minBackoffMs: 3_600_000, maxBackoffMs: 3_600_000 };

  test.each([
    ["the browser comes back online", (page, away) => page.context().setOffline(away)],
    ["the tab becomes visible", setHidden],
  ])("reconnects at once when %s", async (_, setAway) => {
    const edge = await scriptedEdge();
    const page = await listeningTab(edge, hourLongBackoff);
    edge.drop();
    await page.waitForFunction("!herald.connected");
    await setAway(page, true);
    edge.publish("orders", 1);
    expect(edge.paths).toHaveLength(1);
    await setAway(page, false);
    await expect.poll(page.seen).toEqual([1]);
  });

  test("checks its socket when the tab becomes visible", async () => {
    const edge = await scriptedEdge();
    const page = await listeningTab(edge, { heartbeatMs: 3_600_000 });
    await setHidden(page, false);
    await expect.poll(() => edge.sent("ping")).toHaveLength(2);
  });

  test("stays connected and authorized when its timers fire once a minute", async () => {
    const edge = await scriptedEdge({ expiresInMs: 300_000 });
    const page = await openTab();
    await page.clock.install({ time: 0 });
    await page.clock.pauseAt(60_000);
    await page.evaluate(async (url) => {
      await (await connect(url, { token: () => "token" })).listen("orders", note);
    }, edge.url);
    for (const minute of [1, 2, 3, 4]) {
      await page.clock.fastForward(60_000);
      await expect.poll(() => edge.sent("ping")).toHaveLength(minute + 1);
      edge.publish("orders", minute);
      await expect.poll(page.seen).toHaveLength(minute);
    }
    expect(edge.paths).toHaveLength(1);
    expect(edge.sent("auth")).toHaveLength(2);
  });

  test("takes a path as being on the page's own host, and names it when nothing is there", async () => {
    const page = await openTab();
    const message = await page.evaluate(() => connect("/ws").catch((error) => error.message));
    expect(message).toContain(`ws://${new URL(page.url()).host}/ws`);
  });
});

/** Renders the hook in strict mode. `render(props)` renders it again, with `topics`, `tag` and `above`. */
async function mount(edge, props) {
  const page = await openTab();
  await page.evaluate((url) => {
    const client = connect(url, { minBackoffMs: 5, onError() {} });
    const root = createRoot(document.querySelector("main"));
    window.effects = 0;
    // biome-ignore lint/correctness/noComponentHookFactories: this runs once, in the page.
    function Orders({ topics, tag = "", above = 0 }) {
      const { live, connected, error } = useSubscription(
        client,
        structuredClone(topics),
        (event) => seen.push(tag + (event.data ?? event.reason)),
        { filter: ({ data }) => data > above },
      );
      React.useEffect(() => void window.effects++, []);
      return `${live ? "live" : (error?.code ?? "waiting")}, ${connected ? "up" : "down"}`;
    }
    window.render = (props) =>
      flushSync(() =>
        root.render(React.createElement(React.StrictMode, null, props && React.createElement(Orders, props))),
      );
  }, edge.url);
  const render = (props) => page.evaluate((props) => window.render(props), props);
  await render(props);
  return { page, render, shows: (text) => expect.poll(() => page.textContent("main")).toBe(text) };
}

describe.skipIf(!chromiumPath)("useSubscription in strict mode", () => {
  test("subscribes once, uses the newest handler and filter, and unsubscribes when unmounted", async () => {
    const edge = await scriptedEdge();
    const { page, render, shows } = await mount(edge, { topics: ["orders"], tag: "a" });
    await shows("live, up");
    expect(await page.evaluate("effects")).toBe(2);
    edge.publish("orders", 1);
    await expect.poll(page.seen).toEqual(["a1"]);

    await render({ topics: ["orders"], tag: "b", above: 2 });
    for (const n of [2, 3]) edge.publish("orders", n);
    await expect.poll(page.seen).toEqual(["a1", "b3"]);
    expect([edge.sent("subscribe").length, edge.sent("unsubscribe").length]).toEqual([1, 0]);

    await render(null);
    await expect.poll(() => edge.sent("unsubscribe")).toMatchObject([{ topics: ["orders"] }]);
  });

  test("waits without topics, and is not live on new ones until the edge says so", async () => {
    let acknowledge: () => void;
    const edge = await scriptedEdge({
      answer({ id, type, topics }, socket) {
        if (type !== "subscribe" || topics[0] !== "refunds") return;
        acknowledge = () => socket.reply({ type: "subscribed", id, topics, cursor: "hub.1" });
        return true;
      },
    });
    const { page, render, shows } = await mount(edge, { topics: null });
    await shows("waiting, down");
    await render({ topics: "orders" });
    await shows("live, up");

    await render({ topics: "refunds" });
    edge.publish("orders", 1);
    await shows("waiting, up");
    await expect.poll(() => acknowledge).toBeDefined();
    acknowledge();
    await shows("live, up");
    edge.publish("refunds", 2);
    await expect.poll(page.seen).toEqual(["2"]);
  });

  test("shows the bridge's state and a refusal, and passes gaps on", async () => {
    const edge = await scriptedEdge();
    const { page, render, shows } = await mount(edge, { topics: "orders" });
    await shows("live, up");
    edge.send({ type: "status", bridge: false });
    await shows("live, down");
    edge.send({ type: "status", bridge: true });
    edge.send({ type: "events", events: [{ type: "gap", reason: "reconnect" }] });
    await expect.poll(page.seen).toEqual(["reconnect"]);
    edge.send({ type: "refused", topic: "orders", code: "FORBIDDEN", message: "No longer granted." });
    await shows("FORBIDDEN, up");
    await render({ topics: "refunds" });
    await shows("live, up");
  });
});
