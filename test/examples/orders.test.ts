import { once } from "node:events";
import { get } from "node:http";
import pg from "pg";
import type { Browser, BrowserContext, Page } from "playwright-core";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import WebSocket from "ws";
import { chromiumPath, launchBrowser } from "../../dev/browser.ts";
import { npmStart } from "./npm-start.ts";

const example = npmStart();
let urls: Awaited<typeof example.live>;
let pool: pg.Pool;

beforeAll(async () => {
  urls = await example.live;
  // An ended pool's sockets may still be open when Postgres shuts down, and then hear of it as an error.
  pool = new pg.Pool({ connectionString: urls.database }).on("error", () => {});
});
afterAll(async () => {
  await pool?.end();
  await example.dispose();
});

describe.skipIf(!chromiumPath)("the orders page", () => {
  let browser: Browser;
  let context: BrowserContext;
  beforeAll(async () => {
    browser = await launchBrowser();
    context = await browser.newContext({ reducedMotion: "reduce" });
  });
  afterAll(() => browser.close());

  async function openTab(prepare?: (tab: Page) => Promise<unknown>) {
    const tab = await context.newPage();
    const errors: string[] = [];
    tab.on("pageerror", (error) => errors.push(error.message));
    onTestFinished(async () => {
      await tab.close();
      expect(errors).toEqual([]);
    });
    await prepare?.(tab);
    await tab.goto(urls.page);
    await connection(tab).toBe("Live");
    return tab;
  }
  const texts = (tab: Page, selector: string) => expect.poll(() => tab.locator(selector).allTextContents());
  const connection = (tab: Page) => expect.poll(() => tab.textContent("#connection"));
  const items = (tab: Page) => texts(tab, "#orders .item");

  test("the sample insert appears in two tabs and on a bare WebSocket", async () => {
    const tabs = [await openTab(), await openTab()];
    const frames: { type: string; events?: { payload: string }[] }[] = [];
    const socket = new WebSocket(`${urls.edge}?channel=orders`);
    socket.on("message", (data) => frames.push(JSON.parse(String(data))));
    onTestFinished(() => socket.terminate());
    await expect.poll(() => frames.map((frame) => frame.type)).toContain("subscribed");

    await pool.query(urls.sample);

    for (const tab of tabs) {
      await items(tab).toContain("tea");
      await texts(tab, "#events [data-kind=insert] .text").toEqual([expect.stringContaining("tea")]);
      await texts(tab, "#plot i").toHaveLength(1);
      await texts(tab, "#delay-latest").toEqual([expect.stringMatching(/^[\d.]+ m?s$/)]);
    }
    await expect
      .poll(() => frames.flatMap((frame) => frame.events ?? []).map((event) => JSON.parse(event.payload)))
      .toMatchObject([{ op: "insert", table: "orders", new: { item: "tea" } }]);
  });

  test("an order that one tab adds, changes and deletes does the same in another", async () => {
    const [tab, other] = [await openTab(), await openTab()];
    const row = "#orders li:has-text('scones')";

    await tab.getByLabel("Item").fill("  scones ");
    await tab.keyboard.press("Enter");
    await items(other).toContain("scones");
    await tab.locator(row).getByLabel("One more").click();
    await texts(other, `${row} .quantity`).toEqual(["2"]);
    await tab.locator(`${row} .status`).click();
    await texts(other, `${row} .status`).toEqual(["packed"]);
    await tab.locator(row).getByLabel("Delete").click();
    await items(other).not.toContain("scones");
  });

  test("a tab learns even of its own change only from the edge", async () => {
    let held: (() => void)[] | undefined;
    const tab = await openTab((page) =>
      page.routeWebSocket(/\/ws/, (socket) => {
        socket.connectToServer().onMessage((frame) => {
          if (held) held.push(() => socket.send(frame));
          else socket.send(frame);
        });
      }),
    );
    const other = await openTab();

    held = [];
    await tab.getByLabel("Item").fill("jam");
    await Promise.all([tab.waitForResponse(/api\/orders/), tab.keyboard.press("Enter")]);
    await items(other).toContain("jam");
    expect(await tab.locator("#orders").textContent()).not.toContain("jam");

    for (const release of held) release();
    held = undefined;
    await items(tab).toContain("jam");
  });

  test("the button ends the LISTEN backend: the page is stale, and then gets what was written meanwhile", async () => {
    const tab = await openTab();

    await tab.getByRole("button", { name: "Terminate the LISTEN backend" }).click();
    await texts(tab, "#events .kind").toContain("stale");
    await pool.query("insert into orders (item) values ('meanwhile')");

    await items(tab).toContain("meanwhile");
    await texts(tab, "#events .kind").toEqual(expect.arrayContaining(["down", "stale", "insert", "live"]));
    await connection(tab).toBe("Live");
  });

  test("an item that looks like HTML stays text, live and after a reload", async () => {
    const item = `<script>window.ran = true</script><img src=x onerror="window.ran = true">`;
    const tab = await openTab();

    await tab.getByLabel("Item").fill(item);
    await tab.keyboard.press("Enter");

    await texts(tab, "#events [data-kind=insert] .text").toEqual([expect.stringContaining(item)]);
    for (const page of [tab, await openTab()]) {
      await items(page).toContain(item);
      expect(await page.locator("main script, main img").count()).toBe(0);
    }
  });

  test("a very long item appears, and does not widen a phone's page", async () => {
    const item = "x".repeat(9000);
    const tab = await openTab((page) => page.setViewportSize({ width: 320, height: 640 }));

    await pool.query("insert into orders (item) values ($1)", [item]);

    await items(tab).toContain(item);
    expect(await tab.evaluate("document.documentElement.scrollWidth")).toBe(320);
    const spilling = await tab
      .locator(".stop, button, h1, h2, dd, .heading, header")
      .evaluateAll((all) =>
        all.filter((each) => each.scrollWidth > each.clientWidth).map((each) => each.textContent),
      );
    expect(spilling).toEqual([]);
  });

  test("a double click deletes one order, and clicks on a stale page add to the newest quantity", async () => {
    await pool.query("truncate orders; insert into orders (item) values ('kept'), ('twice')");
    let isCut = false;
    const tab = await openTab((page) =>
      page.routeWebSocket(/\/ws/, (socket) =>
        socket.connectToServer().onMessage((frame) => isCut || socket.send(frame)),
      ),
    );
    await tab.getByLabel("Delete").first().hover();
    await tab.mouse.down();
    await tab.mouse.up();
    await items(tab).toEqual(["kept"]);
    await tab.mouse.down({ clickCount: 2 });
    await tab.mouse.up({ clickCount: 2 });

    isCut = true;
    await pool.query("update orders set quantity = 10");
    await tab.getByLabel("One more").click({ clickCount: 3 });
    await expect
      .poll(async () => (await pool.query("select item, quantity from orders")).rows)
      .toEqual([{ item: "kept", quantity: 13 }]);
  });

  test("an order that is too large shows the error alone, and the page recovers once it is gone", async () => {
    await pool.query("truncate orders; insert into orders (item) values ('small')");
    const tab = await openTab();

    await pool.query("insert into orders (item) values (repeat('x', 9000000))");
    await texts(tab, "#orders-note").toEqual([expect.stringContaining("the limit is")]);
    expect(await tab.locator("#orders li, #events [data-kind=delete]").count()).toBe(0);

    await pool.query("delete from orders where item <> 'small'");
    await items(tab).toEqual(["small"]);
    await connection(tab).toBe("Live");
  });

  test("the total follows the orders that are not shipped", async () => {
    await pool.query("truncate orders; insert into orders (item, quantity) values ('figs', 4), ('dates', 3)");
    const tab = await openTab();
    await texts(tab, "#to-ship b").toEqual(["7"]);
    await pool.query("update orders set status = 'shipped' where item = 'figs'");
    await texts(tab, "#to-ship b").toEqual(["3"]);
  });

  test("a tab shows who else is looking, until they leave", async () => {
    const tab = await openTab();
    const alone = ["Open a second tab to have company"];
    await texts(tab, "#visitors").toEqual(alone);
    const other = await openTab();
    for (const each of [tab, other])
      await texts(each, "#visitors").toEqual([expect.stringMatching(/^\w+ is also looking$/)]);
    await other.goto("about:blank");
    await texts(tab, "#visitors").toEqual(alone);
  });

  test("a bulk insert shows its newest orders, and a truncate empties the page", async () => {
    const tab = await openTab();

    await pool.query(
      "truncate orders; insert into orders (item) select 'bun ' || n from generate_series(1, 1000) n",
    );
    await texts(tab, "#orders-note").toEqual(["And 950 older."]);
    expect(await tab.locator("#orders .item").first().textContent()).toBe("bun 1000");

    await pool.query("truncate orders");
    await items(tab).toEqual([]);
  });
});

describe("the example's server", () => {
  test.for([
    ["a blank item", "POST", "orders", '{"item": "  "}', 400, /Name the item/],
    ["no item", "POST", "orders", "", 400, /Name the item/],
    ["an item with NUL", "POST", "orders", '{"item": "a\\u0000"}', 400, /Name the item/],
    ["a quantity of none", "PATCH", "orders/1", '{"quantity": 0}', 400, /whole number/],
    ["an unknown status", "PATCH", "orders/1", '{"status": "lost"}', 400, /new, packed, shipped/],
    ["text that is not JSON", "POST", "orders", "item=tea", 400, /JSON object/],
    ["a body that is too big", "POST", "orders", " ".repeat(5000), 413, /at most/],
    ["an order that does not exist", "DELETE", "orders/9999999999", "", 404, /no longer exists/],
  ] as const)("refuses %s, and says why", async ([, method, path, body, status, words]) => {
    const response = await fetch(`${urls.page}/api/${path}`, { method, body });

    expect([response.status, (await response.json()).error]).toEqual([status, expect.stringMatching(words)]);
  });

  test.for([{ origin: "http://elsewhere.test" }, { host: "elsewhere.test" }])(
    "refuses a request made for another site: %o",
    async (headers) => {
      const [response] = await once(get(`${urls.page}/api/orders`, { headers }), "response");

      expect(response.resume().statusCode).toBe(403);
    },
  );
});
