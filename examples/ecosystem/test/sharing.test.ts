// The gateway beside Next.js and graphql-ws, and the manual's recipes behind nginx and Fastify.
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { createRequire } from "node:module";
import { join } from "node:path";
import { promisify } from "node:util";
import { EventSource } from "eventsource";
import Fastify from "fastify";
import { createClient } from "graphql-ws";
import { memoryDriver } from "pgherald";
import { connect } from "pgherald/client";
import { createGateway } from "pgherald/server";
import { expect, onTestFinished, test } from "vitest";
import { WebSocket, WebSocketServer } from "ws";
import { nginxPath, startNginx } from "../../../dev/nginx.ts";
import { freePort } from "../../../dev/ports.ts";
import { parsePage } from "../../../scripts/markdown.ts";
import { record } from "../../../test/client/record.ts";
import { freshDatabase, installedDatabase } from "../../../test/support/database.ts";

// Vitest would give this file another copy of graphql than graphql-ws gets.
const require = createRequire(import.meta.url);
const { buildSchema } = require("graphql");
const { useServer } = require("graphql-ws/use/ws");

const { blocks } = parsePage(readFileSync(join(import.meta.dirname, "../../../docs/server.md"), "utf8"));
const recipe = (word) => blocks.find(({ code }) => code.includes(word)).code;
const nginxFor = (port) => startNginx(recipe("proxy_pass").replace("3000", port));

async function hear(url) {
  const client = await connect(url, { onError() {} });
  onTestFinished(() => client.close());
  return record(client, "news");
}

/** Serves `gateway` on `port`, and gives a function that stops both. */
async function serve(gateway, port) {
  const server = createServer(gateway.middleware);
  gateway.attach(server);
  await once(server.listen(port, "127.0.0.1"), "listening");
  const stop = () => gateway.close().then(() => server.close().closeAllConnections());
  onTestFinished(stop);
  return { server, stop };
}

/** Runs the manual's EventSource recipe as a page at `origin` would, and notes what it does. */
function runEventsRecipe(origin) {
  const page = { seen: [], statuses: [] };
  let isOver = false;
  class PageEventSource extends EventSource {
    constructor(path) {
      super(origin + path);
      this.addEventListener("error", ({ code }) => page.statuses.push(code));
      if (isOver) this.close();
      else opened.push(this);
    }
  }
  const opened = [];
  onTestFinished(() => {
    isOver = true;
    for (const events of opened) events.close();
  });
  new Function("EventSource", "reload", "apply", recipe("new EventSource"))(
    PageEventSource,
    () => page.seen.push("reload"),
    (_, data) => page.seen.push(data),
  );
  return page;
}

const durableGateway = (db) =>
  createGateway(db.url, { durable: true, publicChannels: ["orders", "refunds"] });

test("a custom server of Next.js keeps its WebSockets after a page has been viewed", {
  timeout: 180_000,
}, async () => {
  const db = await freshDatabase();
  const cwd = join(import.meta.dirname, "..");
  const env = { PATH: process.env.PATH, NEXT_TELEMETRY_DISABLED: "1", NODE_ENV: "production" };
  const build = ["node_modules/next/dist/bin/next", "build", "servers/next-app"];
  await promisify(execFile)(process.execPath, build, { cwd, env });
  const server = spawn(process.execPath, ["servers/next.ts"], {
    cwd,
    env: { ...env, DATABASE_URL: db.url, PORT: "0" },
    stdio: ["ignore", "pipe", "inherit"],
  });
  onTestFinished(() => void server.kill("SIGKILL"));
  let output = "";
  server.stdout.on("data", (chunk) => (output += chunk));
  await expect.poll(() => output).toContain("Try:");
  const [origin] = /http:\/\/127[\d.:]+/.exec(output);
  expect(await (await fetch(`${origin}/acme`)).text()).toContain("Hello from acme");
  const seen = await hear(`${origin}/ws`);
  await db.query("notify news, 'tea'");
  await expect.poll(() => seen).toEqual(["tea"]);
});

test("graphql-ws and the gateway share a server", async () => {
  const driver = memoryDriver();
  const port = await freePort();
  const { server } = await serve(await createGateway(driver, { publicChannels: ["news"] }), port);
  const schema = buildSchema("type Query { hello: String }");
  useServer(
    { schema, roots: { query: { hello: "there" } } },
    new WebSocketServer({ server, path: "/graphql" }),
  );
  const graphql = createClient({ url: `ws://127.0.0.1:${port}/graphql`, webSocketImpl: WebSocket });
  onTestFinished(() => graphql.dispose());
  expect((await graphql.iterate({ query: "{ hello }" }).next()).value).toEqual({ data: { hello: "there" } });
  const seen = await hear(`http://127.0.0.1:${port}/ws`);
  await driver.notify("news", "1", {});
  await expect.poll(() => seen).toEqual([1]);
});

test.skipIf(!nginxPath)("a quiet socket outlasts nginx's default timeout", { timeout: 120_000 }, async () => {
  const port = await freePort();
  const gateway = await createGateway(memoryDriver(), { publicChannels: ["news"] });
  await serve(gateway, port);
  const socket = new WebSocket(`${await nginxFor(port)}/ws`);
  onTestFinished(() => socket.terminate());
  await once(socket, "open");
  // The first ping comes after 40 seconds at most, and the others every 20. So the third is past nginx's 60.
  const closed = once(socket, "close").then(() => "closed");
  for (let pings = 0; pings < 3; pings++)
    expect(await Promise.race([once(socket, "ping").then(() => "pinged"), closed])).toBe("pinged");
});

test.skipIf(!nginxPath)("the EventSource recipe resumes after nginx has answered 502", async () => {
  const db = await installedDatabase();
  const port = await freePort();
  const first = await serve(await durableGateway(db), port);
  const page = runEventsRecipe(await nginxFor(port));
  await expect.poll(() => page.seen).toEqual(["reload"]);
  await db.query("select herald.publish('orders', '1')");
  await expect.poll(() => page.seen).toEqual(["reload", 1]);
  await first.stop();
  await db.query("select herald.publish('refunds', '2')");
  await expect.poll(() => page.statuses).toContain(502);
  await serve(await durableGateway(db), port);
  await expect.poll(() => page.seen).toEqual(["reload", 1, 2]);
});

test("the EventSource recipe resumes after a closing Fastify has answered 503", async () => {
  const db = await installedDatabase();
  const port = await freePort();
  const gateway = await durableGateway(db);
  const app = Fastify({ forceCloseConnections: true });
  app.all("/events", (request, reply) => {
    reply.hijack();
    gateway.middleware(request.raw, reply.raw);
  });
  app.addHook("preClose", () => gateway.close());
  app.addHook("preClose", async () => {
    await expect.poll(() => page.statuses).toContain(503);
  });
  const page = runEventsRecipe(await app.listen({ port, host: "127.0.0.1" }));
  await expect.poll(() => page.seen).toEqual(["reload"]);
  await app.close();
  await db.query("select herald.publish('orders', '1')");
  await serve(await durableGateway(db), port);
  await expect.poll(() => page.seen).toEqual(["reload", 1]);
});
