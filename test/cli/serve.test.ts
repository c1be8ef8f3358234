// `pgherald serve` as a process, and the commands that are pointed at it.
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { createServer, connect as dial } from "node:net";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { connect } from "../../src/client.ts";
import { record } from "../client/record.ts";
import { openEvents } from "../support/event-reader.ts";
import { range } from "../support/events.ts";
import { closedPort, diagnose, emptyFolder, installedDatabase, jsonLines, run, start } from "./run.ts";

const logged = (process, event) => jsonLines(process.output.stdout).find((entry) => entry.event === event);

async function serve(flags, options) {
  const process = start(["serve", "--port", "0", ...flags], options);
  await process.says(/"event":"started".*\n/);
  return { ...process, url: logged(process, "started").url };
}

test("serve reads the Worker's settings, and listen, status and doctor take its URL", async () => {
  const db = await installedDatabase();
  await db.query("select herald.watch('orders')");
  const cwd = emptyFolder();
  const secrets = `HERALD_JWT_SECRET=${"j".repeat(32)}\r\nHERALD_BRIDGE_SECRET=sesame\r\nHERALD_DURABLE=true`;
  writeFileSync(join(cwd, ".dev.vars"), `\ufeff${secrets}`);
  const server = await serve(["--public", "orders", "--base-path", "live", "--metrics-port", "0"], {
    db,
    cwd,
  });
  expect(server.url).toMatch(/^http:\/\/127\.0\.0\.1:\d+\/live$/);
  const edge = ["--edge", server.url];

  const token = (await run(["token", "user.7"], { cwd })).stdout;
  const listener = start(["listen", "user.7", "--edge", `${server.url}/events`, "--token", token]);
  await listener.says("Listening");
  await db.query("select herald.publish('user.7', 'hello'::text)");
  await listener.says('"payload":"hello"');

  expect((await run(["status", ...edge], { cwd })).stdout).toMatch(
    /Gateway +in Node, Postgres connected, durable, 1 channel\nSockets +1 socket/,
  );
  expect(await run(["status", "--json", ...edge])).toMatchObject({
    code: 0,
    stdout: '{"edge":{"host":"node","connected":true,"durable":true}}\n',
  });
  const doctor = await run(["doctor", ...edge, "--channel", "orders"], { db });
  expect(doctor.stdout).toMatch(/warn +gateway .*cannot hear orders.*ok +client +A message came back/s);
  expect(doctor.code).toBe(0);
  const metrics = await (await fetch(`${logged(server, "serving").url}/metrics`)).text();
  expect(metrics).toMatch(/^pgherald_server_messages_total 2$/m);
  expect(server.output.stdout).not.toContain("sesame");
});

test("serve names a bad setting and a busy port, and doctor finds a gateway with no database", async () => {
  const db = { url: `postgres://127.0.0.1:${closedPort}/none` };
  expect(await run(["serve"], { db, env: { HERALD_MAX_SOCKETS: "many" } })).toMatchObject({
    code: 2,
    stderr: expect.stringContaining("HERALD_MAX_SOCKETS"),
  });
  const server = await serve(["--lazy"], { db });
  expect(logged(server, "started").message).toContain("Nobody can listen yet");
  expect(await diagnose(["--edge", server.url], {})).toMatchObject({
    code: 1,
    faults: [{ check: "gateway" }],
  });
  expect(await run(["serve", "--lazy", "--port", new URL(server.url).port], { db })).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("another --port"),
  });
});

/** A load balancer that knows nothing: it gives each connection to the next port, up or not. */
async function roundRobin(ports: string[]) {
  let turn = 0;
  const server = createServer((near) => {
    const far = dial(Number(ports[turn++ % ports.length]), "127.0.0.1");
    for (const [end, other] of [
      [near, far],
      [far, near],
    ]) {
      end.on("error", () => other.destroy()).pipe(other);
    }
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close());
  return `http://127.0.0.1:${server.address().port}`;
}

/** Reads events as EventSource does: after each end, it connects again with the last id. */
async function followEvents(url: string) {
  const readers = [await openEvents(url)];
  let following = true;
  onTestFinished(() => {
    following = false;
  });
  void (async () => {
    while (following) {
      const last = readers.at(-1);
      await last.ended;
      const next = following && (await openEvents(url, { "Last-Event-ID": last.lastId() }).catch(() => {}));
      if (next) readers.push(next);
    }
  })();
  return () => readers.flatMap((reader) => reader.seen()).map(Number);
}

test("three processes behind a load balancer lose nothing through a rolling restart under writes", async () => {
  const db = await installedDatabase();
  const flags = ["--durable", "--public", "orders"];
  const servers = await Promise.all(range(1, 3).map(() => serve(flags, { db })));
  const ports = servers.map(({ url }) => new URL(url).port);
  const balancer = await roundRobin(ports);
  const seen = [];
  let resumes = 0;
  for (const _ of range(1, 9)) {
    const client = await connect(balancer, { minBackoffMs: 20, maxBackoffMs: 200, onError() {} });
    onTestFinished(() => client.close());
    client.on("status", ({ state }) => state === "reconnected" && resumes++);
    seen.push(await record(client, "orders"));
  }
  const events = await followEvents(`${balancer}/events?channel=orders`);

  let sent = 0;
  let restarting = true;
  const writing = (async () => {
    while (restarting) await db.query("select herald.publish('orders', $1::text), pg_sleep(0.005)", [++sent]);
  })();
  for (const [index, server] of servers.entries()) {
    // The second gets no chance to say goodbye.
    server.child.kill(index === 1 ? "SIGKILL" : "SIGTERM");
    expect((await server.ended).code).toBe(index === 1 ? null : 0);
    await serve([...flags, "--port", ports[index]], { db });
  }
  restarting = false;
  await writing;

  await expect.poll(() => [...seen, events()]).toEqual(range(0, 9).map(() => range(1, sent)));
  expect(resumes).toBeGreaterThanOrEqual(9);
});
