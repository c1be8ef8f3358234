import { build } from "esbuild";
import { expect, test } from "vitest";
import type { FaultProxy } from "../../dev/proxy.ts";
import { run } from "../cli/run.ts";
import { proxyTo, range, SECRET, startRig } from "./rig.ts";

const backends = (rig) =>
  rig.db.query(
    "select pid from pg_stat_activity where datname = current_database() and backend_type = 'client backend' and application_name <> 'test'",
  );

test.each([
  ["NOTIFY", false],
  ["the log", true],
])("with %s, the Hub listens by itself through an outage and a restart", async (_, durable) => {
  let proxy: FaultProxy;
  const vars = async (db) => {
    proxy = await proxyTo(db.url);
    return {
      HERALD_DATABASE_URL: proxy.url,
      HERALD_DURABLE: String(durable),
      HERALD_DATABASE_CHANNELS: "orders",
    };
  };
  const rig = await startRig({ durable, vars });
  const client = await rig.socket("channel=orders&channel=salaries");
  expect(client.of("refused")).toMatchObject([{ topic: "salaries", code: "FORBIDDEN" }]);
  await rig.send("orders", 1, 3000);
  await expect.poll(() => client.seen().length).toBe(3000);
  expect(client.of("status")).toEqual([]);

  proxy.refuse();
  await expect.poll(() => client.of("status")).toEqual([{ type: "status", bridge: false }]);
  await rig.send("orders", 3001);
  proxy.restore();
  await expect.poll(() => client.of("status")).toHaveLength(2);
  await rig.send("orders", 3002);
  await expect.poll(() => client.seen().at(-1)).toBe(3002);
  expect(client.seen()).toEqual([...range(1, 3000), durable ? 3001 : "gap:reconnect", 3002]);

  await rig.worker.kill();
  await rig.send("orders", 3003);
  await rig.worker.restart();
  expect(await (await rig.socket()).replay(client.cursor())).toEqual([durable ? 3003 : "gap:reconnect"]);
  await expect(rig.bridge()).rejects.toThrow(/HERALD_DATABASE_URL/);
});

test("the Hub holds a connection only while there is interest", async () => {
  const rig = await startRig({ vars: (db) => ({ HERALD_DATABASE_URL: db.url, HERALD_WINDOW_MS: "200" }) });
  expect((await rig.stats()).hub).toMatchObject({ source: "direct", connected: false });
  expect(await backends(rig)).toEqual([]);
  for (const n of [1, 2]) {
    const client = await rig.socket();
    await expect.poll(() => backends(rig)).toHaveLength(1);
    await rig.send("orders", n);
    await expect.poll(client.seen).toEqual([n]);
    client.socket.close();
    await expect.poll(() => backends(rig)).toEqual([]);
  }
});

test("after a restart the alarm alone brings the Hub's connection back", async () => {
  const rig = await startRig({
    vars: (db) => ({ HERALD_DATABASE_URL: db.url, HERALD_WINDOW_MS: "2000", HERALD_PARK_AFTER_MS: "10" }),
  });
  await rig.socket();
  await expect.poll(async () => (await rig.stats()).gateways[0].linked).toBe(false);
  await rig.worker.kill();
  await expect.poll(() => backends(rig)).toEqual([]);
  await rig.worker.restart();
  await expect.poll(() => backends(rig)).toHaveLength(1);
});

test("a wrong password is told to the operator, and neither it nor the reason to a client", async () => {
  const rig = await startRig({
    vars: (db) => ({ HERALD_DATABASE_URL: db.url.replace(":herald@", ":hunter2@") }),
  });
  const client = await rig.socket("channel=orders", false);
  await expect.poll(() => client.of("status")).toEqual([{ type: "status", bridge: false }]);
  const stats = await rig.stats();
  expect(stats.hub.problem).toMatch(/password authentication failed/);
  expect(JSON.stringify(stats) + rig.worker.output).not.toContain("hunter2");
  const doctor = await run(["doctor", "--edge", rig.worker.url], {
    db: rig.db,
    env: { HERALD_BRIDGE_SECRET: SECRET },
  });
  expect(doctor.stdout).toMatch(/The Hub cannot listen to Postgres: .*password authentication failed/);
});

test("without postgres.js the edge still bundles, and needs nothing of Node", async () => {
  const { metafile } = await build({
    entryPoints: ["edge/index.ts"],
    bundle: true,
    write: false,
    metafile: true,
    format: "esm",
    conditions: ["workerd", "worker", "browser"],
    alias: { postgres: "a-package-that-is-not-installed" },
    logLevel: "silent",
  });
  const packages = Object.keys(metafile.inputs).flatMap(
    (path) => /node_modules\/([^/]+)/.exec(path)?.[1] ?? [],
  );
  expect(new Set(packages)).toEqual(new Set(["jose"]));
});
