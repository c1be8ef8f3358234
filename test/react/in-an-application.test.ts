// The provider, <Activity>, optimistic edits and changes of channel, in Chromium in strict mode.
import { createElement } from "react";
import { renderToString } from "react-dom/server";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { chromiumPath } from "../../dev/browser.ts";
import { preloadRows } from "../../src/live/preload.ts";
import { HeraldProvider, useHerald, useLiveRows } from "../../src/react.ts";
import { createTestClient } from "../../src/testing.ts";
import { browserTabs } from "../client/page.ts";
import { scriptedEdge } from "../client/scripted-edge.ts";
import { queryDatabase } from "../queries/rig.ts";
import { startNodeHost } from "../support/node-host.ts";

const openTab = browserTabs();

/**
 * Mounts what `useText(props)` gives in a provider, which has the test client unless `props.provider` says otherwise.
 * `props.hidden` hides both. `texts` gets each text that is committed.
 */
async function mount(useText, props, prepare = "") {
  const page = await openTab();
  const warnings = [];
  page.on("console", (message) => message.type() === "error" && warnings.push(message.text()));
  onTestFinished(() => expect(warnings).toEqual([]));
  await page.evaluate(`(async () => {
    Object.assign(window, { client: createTestClient({ onError() {} }), texts: [] });
    ${prepare};
    const useText = ${useText.toString().replace(/\(0,\s*__vite_ssr_import_\d+__\.(\w+)\)/g, "$1")};
    const root = createRoot(document.querySelector("main"));
    const h = React.createElement;
    function Text(props) {
      const text = useText(props);
      React.useLayoutEffect(() => { if (texts.at(-1) !== text) texts.push(text); });
      return text;
    }
    window.render = (props) => flushSync(() => root.render(h(React.StrictMode, null, props &&
      h(React.Activity, { mode: props.hidden ? "hidden" : "visible" }, h(HeraldProvider, props.provider ?? { client }, h(Text, props))))));
  })()`);
  const render = (props) => page.evaluate((props) => window.render(props), props);
  await render(props);
  return {
    page,
    render,
    shows: (text) => expect.poll(() => page.evaluate("texts.at(-1)")).toBe(text),
    takeTexts: () => page.evaluate("texts.splice(0)"),
  };
}

function useEventsText({ options }) {
  const { live } = useSubscription(useHerald(), "orders", note, options);
  return live ? "live" : "waiting";
}

function useRowsText({ channel, ...options }) {
  const { rows, status, error } = useLiveRows(useHerald(), channel, {
    decode: (row) => ({ ...row }),
    ...options,
  });
  window.firstRows = (window.firstRows ?? new Set()).add(rows[0]);
  return `${error?.code ?? status} ${rows.map(({ id }) => id)}`;
}

function useOptimisticText() {
  const { rows, awaitTransaction } = useLiveRows(useHerald(), "a");
  const [title, setTitle] = React.useOptimistic(rows[0] ? `${rows[0].title}` : "");
  window.awaitTransaction = awaitTransaction;
  window.rename = (title) =>
    React.startTransition(async () => {
      setTitle(`${title}?`);
      // No frame comes, so only the wait itself can have rendered the rows in time.
      window.requestAnimationFrame = () => 1;
      await awaitTransaction(await client.setRows("a", [{ id: 1, title }]));
    });
  return title;
}

function useTotalText() {
  const { rows, awaitTransaction } = useLiveRows(useHerald(), "total");
  const [text, setText] = React.useOptimistic(`${rows[0]?.points ?? ""}`);
  window.edit = (guess, sql) =>
    React.startTransition(async () => {
      setText(guess);
      await awaitTransaction(await window.write(sql));
    });
  return text;
}

const BOARDS = `await client.setRows("a", [{ id: 1 }]); await client.setRows("b", [{ id: 2 }])`;

describe.skipIf(!chromiumPath)("in a browser", () => {
  test("the provider keeps one socket through renders and hiding, sends a new token, and closes it", async () => {
    const [edge, other] = [await scriptedEdge(), await scriptedEdge()];
    const provider = { url: edge.url, token: "ann" };
    const { page, render, shows, takeTexts } = await mount(useEventsText, { provider });
    await shows("live");
    edge.publish("orders", 1);
    await expect.poll(page.seen).toEqual([1]);

    await render({ provider, hidden: true });
    await expect.poll(() => edge.sent("unsubscribe").length).toBe(1);
    edge.publish("orders", 2);
    await takeTexts();
    await render({ provider: { ...provider, token: "bob" } });
    await shows("live");
    edge.publish("orders", 3);
    await expect.poll(page.seen).toEqual([1, 2, 3]);
    expect(await takeTexts()).toEqual(["waiting", "live"]);
    expect([edge.paths.length, edge.sent("auth").map(({ token }) => token)]).toEqual([1, ["ann", "bob"]]);

    await render({ provider: { url: other.url } });
    await expect.poll(() => [edge.sockets.size, other.sockets.size]).toEqual([0, 1]);
    await render({ provider: { url: other.url }, hidden: true });
    await render(null);
    await expect.poll(() => other.sockets.size).toBe(0);
  });

  test("a hidden subscription on a connection with no cursors gets a gap, and keeps count of its limit", async () => {
    const options = { limit: 2 };
    const { page, render, shows, takeTexts } = await mount(
      useEventsText,
      { options },
      "client = await openDispatcher(memoryDriver(), {})",
    );
    await shows("live");
    await page.evaluate("client.notify('orders', 1)");
    await render({ options, hidden: true });
    await page.evaluate("client.notify('orders', 2)");
    await takeTexts();
    await render({ options });
    await shows("live");
    await page.evaluate("client.notify('orders', 3).then(() => client.notify('orders', 4))");
    expect(await page.seen()).toEqual([1, "gap:reconnect", 3]);
  });

  test("hidden rows stay, and are stale until they have caught up", async () => {
    const { page, render, shows, takeTexts } = await mount(useRowsText, { channel: "a" }, BOARDS);
    await shows("live 1");
    await render({ channel: "a", hidden: true });
    await expect.poll(() => page.evaluate("client.activeChannels")).toBe(0);
    await page.evaluate("client.setRows('a', [{ id: 1 }, { id: 3 }])");
    await takeTexts();
    await render({ channel: "a" });
    await shows("live 1,3");
    expect(await takeTexts()).toEqual(["stale 1", "live 1,3"]);
  });

  test("a new channel shows its own initial rows, or with keepPrevious the last channel's", async () => {
    const { page, render, shows, takeTexts } = await mount(
      useRowsText,
      { channel: "a", initialRows: [{ id: 8 }] },
      BOARDS,
    );
    const step = async (props, ...texts) => {
      await takeTexts();
      await render(props);
      await shows(texts.at(-1));
      expect(await takeTexts()).toEqual(texts);
    };
    await shows("live 1");
    await step({ channel: "b", initialRows: [{ id: 9 }] }, "stale 9", "live 2");
    await step({ channel: "a", initialRows: [{ id: 9 }] }, "loading ", "live 1");
    await step({ channel: "b", keepPrevious: true }, "stale 1", "live 2");
    await page.evaluate("client.refuse('c')");
    await step({ channel: "c", keepPrevious: true }, "stale 2", "FORBIDDEN ");
    await step({ channel: "b", keepPrevious: true }, "loading ", "live 2");

    const initial = await page.evaluate("preloadRows(client, 'a')");
    await page.evaluate(
      "client.setRows('a', [{ id: 1 }, { id: 3 }]).then(() => { client.rows = null; firstRows.clear(); })",
    );
    await step({ channel: "a", initial }, "stale 1", "live 1,3");
    expect(await page.evaluate("firstRows.size")).toBe(1);
  });

  test("an optimistic edit ends with no flicker, and the wait outlives the component", async () => {
    const { page, render, shows, takeTexts } = await mount(
      useOptimisticText,
      {},
      `await client.setRows("a", [{ id: 1, title: "old" }])`,
    );
    await shows("old");
    await page.evaluate("rename('new')");
    await shows("new");
    expect(await takeTexts()).toEqual(["", "old", "new?", "new"]);

    await page.evaluate("client.disconnect()");
    expect(await page.evaluate("awaitTransaction('99', { timeoutMs: 1 }).catch(({ code }) => code)")).toBe(
      "TIMEOUT",
    );
    await page.evaluate(
      "client.setRows('a', []).then((txid) => { window.waiting = awaitTransaction(txid); })",
    );
    await render(null);
    await page.evaluate("client.reconnect().then(() => waiting)");
    await expect.poll(() => page.evaluate("client.activeChannels")).toBe(0);
  });

  test("an optimistic edit of a live query lasts until its rows follow, or it is known to change none", async () => {
    const db = await queryDatabase();
    await db.define("total", "select sum(points)::int as points from issues", "");
    const host = await startNodeHost(db.url, { durable: true, vars: { HERALD_PUBLIC_CHANNELS: "total" } });
    onTestFinished(host.destroy);
    const { page, shows, takeTexts } = await mount(useTotalText, { provider: { url: host.wsUrl } });
    const questions = vi.fn();
    await page.exposeFunction("write", db.write);
    await page.exposeFunction("noteQuestion", questions);
    await page.evaluate(() => {
      const { send } = WebSocket.prototype;
      WebSocket.prototype.send = function (frame) {
        if (frame.includes("txid")) window.noteQuestion();
        send.call(this, frame);
      };
    });
    await shows("16");

    // The write commits while the worker is held up. A second question means that the first was answered "not yet".
    const blocker = await db.session();
    await blocker.query("begin; select from herald.query_states for no key update");
    await page.evaluate("edit('3?', 'update issues set points = 1')");
    await expect.poll(() => questions.mock.calls.length).toBeGreaterThan(1);
    await blocker.query("commit");
    await shows("3");
    await page.evaluate(`edit("same?", "update issues set title = 'other'")`);
    await expect.poll(() => page.evaluate("texts")).toContain("same?");
    await shows("3");
    expect(await takeTexts()).toEqual(["", "16", "3?", "3", "same?", "3"]);
  });
});

function Page({ initial }) {
  const client = useHerald();
  const { rows, status } = useLiveRows(client, "a", {
    initial,
    decode: ({ id }) => ({ n: id }),
    orderBy: "-n",
  });
  return `${client} ${status} ${rows.map(({ n }) => n)} ${useLiveRows(client, "b", { initial }).status}`;
}

test("on a server, the provider opens no socket, and preloaded rows are decoded, sorted and rendered", async () => {
  await using source = createTestClient();
  await source.setRows("a", [{ id: 1 }, { id: 2 }]);
  const initial = await preloadRows(source, "a");
  const WebSocket = vi.fn();
  const page = createElement(HeraldProvider, { url: "/ws", WebSocket }, createElement(Page, { initial }));
  expect(renderToString(page)).toBe("null stale 2,1 loading");
  expect(WebSocket).not.toHaveBeenCalled();
  expect(() => renderToString(createElement(Page))).toThrow(/HeraldProvider/);
});
