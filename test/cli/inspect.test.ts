// `pgherald inspect`: its guards, and its page in Chromium.
import { once } from "node:events";
import { get } from "node:http";
import type { Browser } from "playwright-core";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { WebSocket } from "ws";
import { chromiumPath, launchBrowser } from "../../dev/browser.ts";
import { connect, consume } from "../../src/index.ts";
import { joinRoom } from "../../src/room.ts";
import { freshDatabase } from "../support/database.ts";
import { BRIDGE_SECRET, faultProxy, signClaims, startSystem } from "../system/system.ts";
import { installedDatabase, run, start } from "./run.ts";

const MARKUP = "<img src=x onerror=alert(1)>";

async function startInspector(db, ...flags) {
  const running = start(["inspect", ...flags], { db, env: { HERALD_BRIDGE_SECRET: BRIDGE_SECRET } });
  await running.says("Open that link");
  await expect.poll(() => running.output.stdout).toMatch(/^http:\/\/127\.0\.0\.1:\d+\/\w{32}\/\n$/);
  return { ...running, link: running.output.stdout.trim() };
}

test("it answers only its own link, host and origin, and stops on a signal", async () => {
  const { link, child, ended } = await startInspector(await freshDatabase());
  const status = async (url, headers = {}) =>
    (await once(get(url, { headers }), "response"))[0].resume().statusCode;
  const { origin } = new URL(link);
  expect(await status(link)).toBe(200);
  expect(await status(origin)).toBe(403);
  expect(await status(`${origin}/${"0".repeat(32)}/`)).toBe(403);
  expect(await status(link, { host: "example.com" })).toBe(403);
  expect(await status(link, { origin: "http://127.0.0.1:1" })).toBe(403);
  await expect(once(new WebSocket(`${origin}/notify`), "open")).rejects.toThrow("403");
  await expect(
    once(new WebSocket(`${link}notify`, { origin: "https://example.com" }), "open"),
  ).rejects.toThrow("403");

  await once(new WebSocket(`${link}notify`, { origin }), "open");
  child.kill("SIGTERM");
  expect((await ended).code).toBe(0);
});

describe.skipIf(!chromiumPath)("the page", () => {
  let browser: Browser;
  beforeAll(async () => {
    browser = await launchBrowser();
  });
  afterAll(() => browser?.close());

  async function open(link, options = {}) {
    const page = await browser.newPage(options);
    const faults = [];
    page.on("pageerror", (error) => faults.push(error.message));
    page.on("request", (request) => request.url().startsWith(link) || faults.push(request.url()));
    onTestFinished(async () => {
      await page.close();
      expect(faults).toEqual([]);
    });
    await page.goto(link);
    const text = (title) => page.locator(title ? `[aria-label="${title}"]` : "main").innerText();
    return Object.assign(page, {
      shows: (title, words) => expect.poll(() => text(title).catch(String)).toMatch(words),
      tab: (name) => page.locator("nav").getByText(name).click(),
      async enter(label, value) {
        await page.getByRole(label === "Channel" ? "combobox" : "textbox", { name: label }).fill(value);
        await page.keyboard.press("Enter");
      },
      overflows: () => page.evaluate("document.documentElement.scrollWidth > innerWidth"),
    });
  }

  test("it follows rows and messages, marks a gap, and shows what one user gets", async () => {
    const system = await startSystem({ host: "node", durable: true, vars: { HERALD_ROOMS: "shop.*" } });
    const { database: db } = system;
    await db.query(`create table notes (id int primary key, team int, body text);
      create table members (user_id text, team int);
      insert into members values ('42', 7);
      create function in_team(wanted int, claims jsonb) returns boolean language sql
        return exists (select from members where team = wanted and user_id = claims ->> 'sub');
      select herald.allow('user.notes.{team}', 'in_team'), herald.watch('notes', 'user.notes.{team}', rows => true),
        herald.watch_query('shop.count.{team}', 'select count(*) from notes where team = $1')`);
    const handler = () => Promise.reject(new Error(`declined ${MARKUP}`));
    const consumer = await consume(db.url, {
      group: "billing",
      channels: "user.notes.7",
      maxAttempts: 1,
      handler,
      onError() {},
    });
    onTestFinished(() => consumer.close());
    const client = await system.connect({ token: await signClaims({ sub: "17" }) });
    await expect(client.listen("user.notes.7")).rejects.toThrow();
    await joinRoom(client, "shop.lobby", { state: { name: MARKUP } });
    await db.query("insert into notes values (1, 7, $1)", [MARKUP]);

    const page = await open((await startInspector(db, "--edge", system.worker.url)).link);
    await page.shows("Messages a second", /peak [\d.]+/);
    await page.shows("Longest delay", /peak [\d.]+ m?s/);
    await page.getByRole("link", { name: "user.notes.7" }).click();
    await page.shows("Rows", MARKUP);
    await db.query("update notes set body = 'second'");
    await page.shows("Messages", /update.*→ "second".*insert/s);
    await db.query("begin; select herald.mute('notes'); update notes set body = 'unheard'; commit");
    await page.shows("Messages", "gap: unreported");
    await page.shows("Rows", "unheard");

    await page.enter("User", "42");
    await page.waitForURL(/sub=42/);
    await page.shows("Path", "User 42 has no session");
    await page.shows("Rows", /live.*unheard/s);
    await db.query("delete from members; select herald.recheck('42')");
    await page.shows("Rows", /may not listen(?!.*unheard)/s);

    await page.tab("Gateway");
    await page.enter("User", "17");
    await page.shows("Sessions", /In the room shop.lobby.*"sub":"17"/s);
    await page.getByLabel("Recent refusals").getByRole("link", { name: "user.notes.7" }).click();
    await page.shows("This user gets nothing", "says no to user 17");

    await page.enter("Channel", "shop.count.7");
    await page.shows("Rows", /count\s+1/);
    await page.tab("Sources");
    await page.getByText("shop.count.{team}").click();
    await page.shows("Watches and queries", /1 open.*shop.count.7.*A change runs/s);
    await page.tab("Groups");
    await page.shows("Latest dead letters", `declined ${MARKUP}`);
    await page.tab("Rooms");
    await page.shows("shop.lobby", MARKUP);
    expect(await page.locator("main img").count()).toBe(0);
  });

  test("it starts with Postgres down and nothing set up, and hears NOTIFY once Postgres is back", async () => {
    const db = await freshDatabase();
    const proxy = await faultProxy(db.url);
    proxy.refuse();
    const page = await open((await startInspector(proxy)).link);
    await page.shows("", /Cannot connect to the database.*keeps trying/);
    proxy.restore();
    await page.shows("Nothing is watched yet", "pgherald install");
    await page.enter("Channel", "plain");
    await page.shows("Messages", "Listening.");
    await db.query("notify plain, 'hello'");
    await page.shows("Messages", "hello");
    proxy.cut();
    await page.shows("Messages", /gap: reconnect.*hello/s);
  });

  test("with no reader it shows live rows, still says that there is none, and makes way for one", async () => {
    const db = await installedDatabase();
    await db.query(`create table notes (id int primary key);
      select herald.watch('notes', rows => true), herald.watch_query('total', 'select count(*) from notes')`);
    const leaders = async () =>
      (
        await db.query(
          "select herald.leader_pid('sequencer') as log, herald.leader_pid('queries') as queries",
        )
      )[0];
    const { link } = await startInspector(db);
    const page = await open(link);
    await page.enter("Channel", "total");
    await page.shows("Rows", /count\s+0/);
    await db.query("insert into notes values (1)");
    await page.shows("Rows", /count\s+1/);
    await page.enter("Channel", "notes");
    await page.shows("Rows", /id\s+1/);
    await db.query("alter table notes add body text default 'migrated'");
    await page.shows("Rows", "migrated");
    expect((await run(["explain", "notes"], { db })).stdout).toContain("which nobody reads");
    expect((await leaders()).log).toBeNull();

    const reader = await connect(db.url, { durable: true });
    onTestFinished(() => reader.close());
    await expect.poll(leaders).toSatisfy(({ log, queries }) => log !== null && log === queries);
    await reader.close();
    await expect.poll(leaders).toEqual({ log: null, queries: expect.any(Number) });
    await db.query("insert into notes values (2, 'alone again')");
    await page.shows("Rows", "alone again");
  });

  test("it finds one of 500 watches on a phone in the dark, and does not become a reader of the log", async () => {
    const db = await installedDatabase();
    for (let first = 1; first <= 500; first += 100) {
      await db.query(`do $$ begin for n in ${first} .. ${first + 99} loop
        execute format('create table a_table_with_a_long_name_%s (id int primary key)', n);
        perform herald.watch(format('a_table_with_a_long_name_%s', n), durable => true);
      end loop; end $$`);
    }
    const phone = { viewport: { width: 360, height: 740 }, colorScheme: "dark" };
    const page = await open((await startInspector(db)).link, phone);
    await page.shows("Needs attention", "Nobody reads the log");
    expect(await page.overflows()).toBe(false);
    await page.tab("Sources");
    await page.shows("Watches and queries", "450 left");
    await page.getByLabel("Filter").fill("name_499");
    await page.locator(".source").click();
    await page.shows("Watches and queries", /name_499.*Operations/s);
    expect(await page.overflows()).toBe(false);
    expect(await db.query("select sequencer_pid from herald.log_status")).toEqual([{ sequencer_pid: null }]);
  }, 120_000);
});
