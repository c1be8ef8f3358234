// `useRoom` on a server, and in Chromium in strict mode.
import { createElement } from "react";
import { renderToString } from "react-dom/server";
import { expect, test } from "vitest";
import { chromiumPath } from "../../dev/browser.ts";
import { useRoom } from "../../src/react.ts";
import { browserTabs } from "../client/page.ts";

const openTab = browserTabs();

function Room() {
  const { members, status, send } = useRoom(null, "doc.7");
  send("nowhere");
  return `${status} ${members.length}`;
}

test("on a server it renders an empty room that is loading", () => {
  expect(renderToString(createElement(Room))).toBe("loading 0");
});

test.skipIf(!chromiumPath)("it joins once, follows its props, and stays in a hidden tab", async () => {
  const page = await openTab();
  await page.evaluate(`
    window.client = createTestClient({ onError() {} });
    const root = createRoot(document.querySelector("main"));
    const h = React.createElement;
    function Room({ name, state }) {
      window.room = useRoom(client, name, { state, onSignal: ({ from, data }) => seen.push(from.id + data) });
      return (room.error?.code ?? room.status) + " " + JSON.stringify(room.members.map(({ state }) => state));
    }
    function Onlooker() {
      const { rows } = useLiveRows(client, "herald.room.doc.7");
      window.inSeven = rows.length;
    }
    window.render = (props) => flushSync(() => root.render(h(React.StrictMode, null, h(Onlooker),
      h(React.Activity, { mode: props.hidden ? "hidden" : "visible" }, h(Room, props)))));`);
  const render = (props) => page.evaluate((props) => window.render(props), props);
  const shows = (text) => expect.poll(() => page.textContent("main")).toBe(text);
  const inSeven = (count) => expect.poll(() => page.evaluate("inSeven")).toBe(count);

  await render({ name: "doc.7", state: { a: 1, b: 1 } });
  await shows('live [{"a":1,"b":1}]');
  await page.evaluate("room.update({ a: 2 })");
  await render({ name: "doc.7", state: { a: 1, c: 1 } });
  await shows('live [{"a":2,"c":1}]');

  // A hidden tab has no frames.
  await page.evaluate(`requestAnimationFrame = () => 1; dispatchEvent(new Event("visibilitychange"));
    client.setMembers("doc.7", [{ id: "b" }]).then(() => client.sendSignal("doc.7", "b", 1))`);
  await shows('live [{},{"a":2,"c":1}]');
  await page.evaluate("room.send(2)");
  expect([await page.seen(), await page.evaluate("client.sentSignals('doc.7')")]).toEqual([["b1"], [2]]);

  await page.evaluate("dispatchEvent(new Event('pagehide'))");
  await inSeven(1);
  await page.evaluate("dispatchEvent(new Event('pageshow'))");
  await inSeven(2);
  await render({ name: "doc.7", state: { a: 1, c: 1 }, hidden: true });
  await inSeven(1);
  await render({ name: "doc.7", state: { a: 1, c: 1 } });
  await inSeven(2);
  await shows('live [{},{"a":2,"c":1}]');

  await page.evaluate("client.refuse('doc.8')");
  await render({ name: "doc.8", state: { d: 1 } });
  await shows("FORBIDDEN []");
  await inSeven(1);
  await page.evaluate("client.allow('doc.8')");
  await shows('live [{"d":1}]');
});
