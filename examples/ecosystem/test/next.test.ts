// The production build of the Next.js example: two instances, a gateway and Chromium.
import { execFile, spawn } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect, onTestFinished, test } from "vitest";
import { chromiumPath, launchBrowser } from "../../../dev/browser.ts";
import { freePort } from "../../../dev/ports.ts";
import { installedDatabase } from "../../../test/support/database.ts";
import { startNodeHost } from "../../../test/support/node-host.ts";

const cwd = join(import.meta.dirname, "../next");
const NEXT = "../node_modules/next/dist/bin/next";

async function startInstance(env) {
  const port = await freePort();
  const args = [NEXT, "start", "--hostname", "127.0.0.1", "--port", `${port}`];
  const server = spawn(process.execPath, args, { cwd, env, stdio: ["ignore", "ignore", "inherit"] });
  onTestFinished(() => void server.kill("SIGKILL"));
  const origin = `http://127.0.0.1:${port}`;
  const html = async (path) => (await fetch(origin + path)).text();
  await expect.poll(() => html("/count")).toContain("issues");
  return { origin, html, count: async () => Number(/<p>(\d+) issues/.exec(await html("/count"))[1]) };
}

async function openTab(browser, url) {
  const page = await browser.newPage();
  const seen = { sockets: 0, frames: [], errors: [] };
  page.on("pageerror", (error) => seen.errors.push(error.message));
  page.on("websocket", (socket) => {
    seen.sockets++;
    socket.on("framesent", ({ payload }) => seen.frames.push(payload));
  });
  await page.goto(url);
  await page.locator("[data-status=live]").waitFor();
  return { page, seen };
}

test.skipIf(!chromiumPath)(
  "a board is painted by the server and edited at once, and a tag expires on every instance",
  { timeout: 240_000 },
  async () => {
    const db = await installedDatabase();
    await db.query(readFileSync(join(cwd, "schema.sql"), "utf8"));
    const gateway = await startNodeHost(db.url, {
      durable: true,
      vars: { HERALD_PUBLIC_CHANNELS: "board.*" },
    });
    onTestFinished(gateway.destroy);
    const quiet = { PATH: process.env.PATH, NEXT_TELEMETRY_DISABLED: "1", HERALD_URL: gateway.wsUrl };
    const env = { ...quiet, DATABASE_URL: db.url };
    await promisify(execFile)(process.execPath, [NEXT, "build"], { cwd, env });
    const [a, b] = await Promise.all([startInstance(env), startInstance(env)]);
    const browser = await launchBrowser();
    onTestFinished(() => browser.close());

    // The first paint is the server's, and the browser loads nothing again.
    expect(await a.html("/")).toMatch(/Paint the shed<\/label>.*?<time>\d{4}-/);
    const [ann, bob] = [await openTab(browser, a.origin), await openTab(browser, b.origin)];
    expect(ann.seen.frames.join()).toContain('"type":"subscribe"');
    expect(ann.seen.frames.join()).not.toContain('"type":"rows"');

    // A tick shows while its write is held up, and never goes back.
    const writer = await db.session();
    await writer.query("begin; select from issues for update");
    const [annBox, bobBox] = [ann, bob].map(({ page }) => page.getByLabel("Paint the shed"));
    await annBox.click();
    await expect.poll(() => annBox.isChecked()).toBe(true);
    expect(await bobBox.isChecked()).toBe(false);
    await annBox.evaluate((box) => {
      const watch = () => {
        window.hasFlickered ||= !box.checked;
        requestAnimationFrame(watch);
      };
      watch();
    });
    await writer.query("commit");
    await expect.poll(() => bobBox.isChecked()).toBe(true);

    // Next hides the board with <Activity> while another page is open.
    await ann.page.getByRole("link", { name: "Count" }).click();
    await ann.page.getByText("2 issues").waitFor();
    expect(await b.count()).toBe(2);
    await db.query("insert into issues (project_id, title) values (7, 'From SQL')");
    expect([await a.count(), await b.count()]).toEqual([2, 2]);
    await ann.page.getByRole("button", { name: "Add one" }).click();
    await ann.page.getByText("4 issues").waitFor();
    await expect.poll(b.count).toBe(4);
    await ann.page.goBack();
    await ann.page.getByText("From SQL").waitFor();
    expect(await ann.page.evaluate("window.hasFlickered")).toBe(false);
    expect([ann.seen.sockets, ann.seen.errors, bob.seen.errors]).toEqual([1, [], []]);

    // SQL can expire a tag, and a gap expires them all.
    await db.query("delete from issues where id = 1; select pg_notify('next.tags', 'issues')");
    for (const { count } of [a, b]) await expect.poll(count).toBe(3);
    await db.query("delete from issues where id = 2");
    await db.query(`select pg_terminate_backend(pid) from pg_stat_activity
    where datname = current_database() and application_name like 'pgherald%'`);
    for (const { count } of [a, b]) await expect.poll(count).toBe(2);
  },
);
