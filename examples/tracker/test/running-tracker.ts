// The tracker's production build on a database of its own, behind nginx, and Chromium tabs that are signed in to it.
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { promisify } from "node:util";
import pg from "pg";
import { expect, onTestFailed, onTestFinished } from "vitest";
import { launchBrowser } from "../../../dev/browser.ts";
import { startNginx } from "../../../dev/nginx.ts";
import { freePort } from "../../../dev/ports.ts";
import { startPostgres } from "../../../dev/postgres.ts";

const cwd = join(import.meta.dirname, "..");
const quiet = { PATH: process.env.PATH, NEXT_TELEMETRY_DISABLED: "1" };

export const build = () =>
  promisify(execFile)(process.execPath, ["node_modules/next/dist/bin/next", "build"], { cwd, env: quiet });

/** Everything stops with the test. */
export async function runTracker() {
  const [cluster, browser, port] = await Promise.all([startPostgres(), launchBrowser(), freePort()]);
  onTestFinished(() => Promise.all([browser.close(), cluster.destroy()]));
  const pool = new pg.Pool({ connectionString: cluster.url }).on("error", () => {});
  onTestFinished(() => pool.end());

  const env = { ...quiet, DATABASE_URL: cluster.url, PORT: `${port}`, HERALD_JWT_SECRET: "x".repeat(32) };
  let stop = async (_signal) => {};
  async function start() {
    const server = spawn(process.execPath, ["server.ts"], { cwd, env });
    const exited = once(server, "exit");
    stop = async (signal) => {
      server.kill(signal);
      await exited;
    };
    let output = "";
    for (const stream of [server.stdout, server.stderr]) stream.on("data", (chunk) => (output += chunk));
    onTestFailed(() => console.error(output));
    await expect.poll(() => output).toContain("The tracker is at");
  }
  onTestFinished(() => stop("SIGKILL"));
  await start();

  // Next refuses a server action whose Origin is not the Host that it sees.
  const url = await startNginx(`
    location / { proxy_pass http://127.0.0.1:${port}; proxy_set_header Host $http_host; }
    location = /ws {
      proxy_pass http://127.0.0.1:${port};
      proxy_http_version 1.1;
      proxy_set_header Upgrade $http_upgrade;
      proxy_set_header Connection "upgrade";
    }`);

  async function signIn(name) {
    const page = await browser.newPage();
    const seen = { errors: [], sent: [], received: [], pageLoads: 0 };
    page.on("pageerror", (error) => seen.errors.push(error.message));
    page.on("load", () => seen.pageLoads++);
    page.on("websocket", (socket) => {
      socket.on("framesent", ({ payload }) => seen.sent.push(payload));
      socket.on("framereceived", ({ payload }) => seen.received.push(payload));
    });
    await page.goto(url);
    await page.getByRole("button", { name }).click();
    const texts = (selector) => expect.poll(() => page.locator(selector).allTextContents());
    const isLive = () => expect.poll(() => page.locator("[data-status=live]").count()).toBe(3);
    await isLive();
    seen.pageLoads = 0;
    return { page, seen, texts, isLive, card: (title) => page.getByRole("article", { name: title }) };
  }

  return { url, cluster, pool, start, stop: (signal) => stop(signal), signIn };
}
