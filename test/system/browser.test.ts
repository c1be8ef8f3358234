// From a row in Postgres to tabs in Chromium.
import { expect, test } from "vitest";
import { chromiumPath } from "../../dev/browser.ts";
import { install } from "../../src/index.ts";
import { browserTabs } from "../client/page.ts";
import { signToken, startSystem } from "./system.ts";

const openTab = browserTabs();

/** What a page does on each load: it goes on from the cursor that it stored, or else from the last message. */
const follow = (page, url) =>
  page.evaluate(async (url) => {
    const herald = await connect(url, { minBackoffMs: 20, maxBackoffMs: 200, onError() {} });
    const since = sessionStorage.getItem("cursor");
    const store = (event) => {
      note(event);
      if (event.cursor) sessionStorage.setItem("cursor", event.cursor);
    };
    await herald.listen("orders", store, { since, replayLast: true });
  }, url);

test.skipIf(!chromiumPath)(
  "tabs in two regions outlast a reload and a deploy, with bigint keys intact",
  async () => {
    const [system, first, second] = await Promise.all([startSystem(), openTab(), openTab()]);
    await install(system.database.url);
    await system.database.query("create table orders (id bigint primary key); select herald.watch('orders')");
    const ids = ["9007199254740993", "9007199254740995", "9007199254740997", "9007199254740999"];
    const insert = (id) => system.database.query("insert into orders values ($1)", [id]);
    const keys = (page) => async () => (await page.seen()).map((change) => change.key?.id ?? change);

    await follow(first, `${system.worker.wsUrl}?region=weur`);
    await insert(ids[0]);
    await expect.poll(keys(first)).toEqual(ids.slice(0, 1));
    await follow(second, `${system.worker.wsUrl}?region=apac`);
    await expect.poll(keys(second)).toEqual(ids.slice(0, 1));

    await first.reload();
    await insert(ids[1]);
    await insert(ids[2]);
    await expect.poll(keys(second)).toEqual(ids.slice(0, 3));
    await follow(first, `${system.worker.wsUrl}?region=enam`);
    await system.worker.kill();
    await insert(ids[3]);
    await system.worker.restart();
    await expect.poll(keys(first)).toEqual(ids.slice(1));
    await expect.poll(keys(second)).toEqual(ids);
  },
);

test.skipIf(!chromiumPath)(
  "a component in strict mode follows a private pattern through the log",
  async () => {
    const [system, page] = await Promise.all([startSystem({ durable: true }), openTab()]);
    await page.exposeFunction("fetchToken", () => signToken(["user.4.*"]));
    await page.evaluate((url) => {
      const client = connect(url, { token: fetchToken, minBackoffMs: 20, maxBackoffMs: 200, onError() {} });
      // biome-ignore lint/correctness/noComponentHookFactories: this runs once, in the page.
      function Inbox() {
        const [items, add] = React.useReducer((items, event) => [...items, event.data ?? event.reason], []);
        const { live } = useSubscription(client, { pattern: "user.4.*" }, add);
        return live ? `[${items}]` : "waiting";
      }
      createRoot(document.querySelector("main")).render(
        React.createElement(React.StrictMode, null, React.createElement(Inbox)),
      );
    }, system.worker.wsUrl);
    await expect.poll(() => page.textContent("main")).toBe("[]");

    await system.send("user.4.inbox", "tea");
    await system.worker.kill();
    await system.send("user.5.inbox", "secret");
    await system.send("user.4.cart", "cake");
    await system.worker.restart({ wipe: true });
    await expect.poll(() => page.textContent("main")).toBe("[tea,cake]");
  },
);

test.skipIf(!chromiumPath)(
  "a page on an origin that is not allowed is told which setting to change",
  async () => {
    const vars = { HERALD_ALLOWED_ORIGINS: "https://shop.example" };
    const [system, page] = await Promise.all([startSystem({ vars, bridged: false }), openTab()]);
    const message = await page.evaluate(
      (url) => connect(url).catch((error) => error.message),
      system.worker.url,
    );
    expect(message).toContain("HERALD_ALLOWED_ORIGINS");
  },
);
