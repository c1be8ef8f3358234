import { once } from "node:events";
import { createServer } from "node:http";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { type LocalWorker, startWorker } from "../../dev/worker.ts";
import { closedPort, diagnose, installedDatabase, jsonLines, run, start } from "./run.ts";

const env = { HERALD_BRIDGE_SECRET: "the-bridge-secret-of-these-tests", HERALD_JWT_SECRET: "j".repeat(32) };
const wrongSecret = { HERALD_BRIDGE_SECRET: "some-other-secret-of-equal-length" };

let worker: LocalWorker;
beforeAll(async () => {
  worker = await startWorker({ vars: { ...env, HERALD_PUBLIC_CHANNELS: "orders" } });
});
afterAll(() => worker?.destroy());

async function startBridge(db, ...flags) {
  const bridge = start(["bridge", "--edge", worker.url, "--channels", "orders, user.*", ...flags], {
    db,
    env,
  });
  await bridge.says('"event":"started"');
  return bridge;
}

test("doctor finds an unreachable edge, another server, a wrong secret and a missing bridge", async () => {
  const other = createServer((_, response) => response.end("hello"));
  await once(other.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void other.close());
  const cases = [
    [`127.0.0.1:${closedPort}`, env, "edge", "ECONNREFUSED"],
    [`127.0.0.1:${other.address().port}`, env, "edge", "not as a pgherald Worker"],
    [worker.url, wrongSecret, "secret", "refused (401)"],
    [worker.wsUrl, env, "bridge", "No bridge"],
  ];
  for (const [edge, env, check, words] of cases) {
    const faults = [
      { check, status: "fail", message: expect.stringContaining(words), fix: expect.any(String) },
    ];
    expect(await diagnose(["--edge", edge], { env })).toEqual({ code: 1, faults });
  }
});

test("doctor names the Worker's setting that is not valid", async () => {
  const broken = await startWorker({ vars: { ...env, HERALD_SHARDS: "many" } });
  onTestFinished(broken.destroy);
  const faults = [{ check: "edge", message: expect.stringContaining("HERALD_SHARDS") }];
  expect(await diagnose(["--edge", broken.url], { env })).toMatchObject({ code: 1, faults });
});

test("status does not say that a cell has no sockets when its Hub does not answer", async () => {
  const cells = [
    { cell: 0, source: "bridge", connected: true, channels: 0 },
    { cell: 1, unreachable: true },
  ];
  const report = {
    ok: true,
    service: "pgherald",
    hub: cells[0],
    cells,
    sockets: 0,
    regions: {},
    gateways: [],
  };
  const edge = createServer((_, response) => response.end(JSON.stringify(report)));
  await once(edge.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void edge.close());
  const { stdout } = await run(["status", "--edge", `127.0.0.1:${edge.address().port}`], { env });
  expect(stdout).toMatch(/0 +0 +bridge connected.*\n +1 +unknown +the Hub does not answer/);
});

test("a bridge with the wrong secret says so, without the secret, and ends with 1", async () => {
  const db = await installedDatabase();
  const { code, stdout, stderr } = await run(["bridge", "--edge", worker.url, "--channels", "a"], {
    db,
    env: wrongSecret,
  });
  expect({ code, stderr }).toEqual({ code: 1, stderr: expect.stringMatching(/401.*from the environment/) });
  expect(stdout + stderr).not.toContain(wrongSecret.HERALD_BRIDGE_SECRET);
});

test("through a bridge, listen --edge hears what its token grants, and status, doctor and metrics see it", async () => {
  const db = await installedDatabase();
  const bridge = await startBridge(db, "--metrics-port", "0");
  const token = (await run(["token", "user.7"], { env })).stdout;
  const listener = start(["listen", "user.7", "--edge", worker.url, "--token", token, "-n", "1"]);
  await listener.says("Listening");
  const refused = await run(["listen", "user.8", "--edge", worker.url, "--token", token]);
  expect(refused).toMatchObject({ code: 1, stderr: expect.stringContaining("FORBIDDEN") });
  const { stdout } = await run(["status", "--edge", worker.url], { db, env });
  expect(stdout).toMatch(/Edge +bridge connected.*REGION +SOCKETS +GATEWAYS\n +\w+ +1 +1\n/s);

  await db.query(`notify "user.7", 'hello'`);
  expect(jsonLines((await listener.ended).stdout)).toMatchObject([{ channel: "user.7", payload: "hello" }]);
  const doctor = await run(["doctor", "--edge", worker.url, "--channel", "orders"], { db, env });
  expect(doctor).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/ok +client +A message came back through the edge/),
  });
  await db.query("select herald.watch('orders', 'user.{id}', durable => true)");
  const { faults } = await diagnose(["--edge", worker.url], { db, env });
  expect(faults.at(-1)).toMatchObject({
    check: "bridge",
    message: expect.stringContaining("cannot hear orders"),
  });

  const { url } = jsonLines(bridge.output.stdout).find(({ event }) => event === "serving");
  expect(await (await fetch(`${url}/health`)).json()).toMatchObject({ ok: true, role: "leader" });
  expect(await (await fetch(`${url}/metrics`)).text()).toMatch(/^\w+messages_total 2$/m);
  const second = await run(
    ["bridge", "--edge", worker.url, "--channels", "a", "--metrics-port", new URL(url).port],
    { db, env },
  );
  expect(second).toMatchObject({ code: 1, stderr: expect.stringContaining("another --metrics-port") });
});

test("on SIGTERM a durable bridge ends with 0, and a standby whose log nobody reads goes on with nothing lost", async () => {
  const db = await installedDatabase();
  const leader = await startBridge(db, "--durable");
  const standby = await startBridge(db, "--durable");
  standby.child.stdout.destroy();
  const listener = start(["listen", "orders", "--edge", worker.url, "-n", "200"]);
  await listener.says("Listening");
  const payloads = Array.from({ length: 200 }, (_, index) => String(index));
  for (const payload of payloads) {
    if (payload === "50") leader.child.kill("SIGTERM");
    await db.query("select herald.publish('orders', $1::text)", [payload]);
  }
  const { code, stdout } = await leader.ended;
  expect(code).toBe(0);
  expect(jsonLines(stdout).at(-1)).toEqual({
    time: expect.any(String),
    level: "info",
    event: "closed",
    message: expect.any(String),
  });
  expect(jsonLines((await listener.ended).stdout).map(({ payload }) => payload)).toEqual(payloads);
});
