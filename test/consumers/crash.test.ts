import * as fc from "fast-check";
import pg from "pg";
import { expect, onTestFinished, test } from "vitest";
import { startPostgres } from "../../dev/postgres.ts";
import { sleep } from "../../src/core/async/time.ts";
import { consume } from "../../src/index.ts";
import { logDatabase, QUICK, reader, record } from "../support/durable.ts";
import { systemBinDir } from "../support/versions.ts";

const WRITERS = 6;
const TRANSACTIONS = 60;
const SEED = Number(process.env.SEED ?? 1);

const transaction = fc.record({
  messages: fc.integer({ min: 1, max: 4 }),
  counts: fc.boolean(),
  lateMs: fc.constantFrom(0, 0, 0, 2, 10, 60),
  end: fc.constantFrom("commit", "commit", "commit", "commit", "rollback"),
});
const schedule = fc.record({
  scripts: fc.array(fc.array(transaction, { minLength: TRANSACTIONS, maxLength: TRANSACTIONS }), {
    minLength: WRITERS,
    maxLength: WRITERS,
  }),
  faults: fc.shuffledSubarray(["kill", "kill", "kill", "kill", "crash"], { minLength: 5 }),
});

async function run(binDir, seed) {
  // Writers commit synchronously, so the one that must force its own flush is the sequencer.
  const cluster = await startPostgres({ binDir, settings: { synchronous_commit: "off" } });
  onTestFinished(() => cluster.destroy());
  const db = await logDatabase(cluster.url);
  await db.query(`create table sent (id text primary key); create table counter (n int); insert into counter values (0);
    checkpoint`);
  const readers = [];
  for (let count = 0; count < 3; count++)
    readers.push(await record(await reader(db.url), { pattern: "w.*" }));
  const consumed = [];
  const consumer = await consume(db.url, {
    ...QUICK,
    group: "g",
    channels: { pattern: "w.*" },
    handler: (message) => consumed.push(message.payload),
    onError() {},
  });
  onTestFinished(() => consumer.close());
  await db.query("checkpoint");

  const [{ scripts, faults }] = await fc.sample(schedule, { seed, numRuns: 1 });
  const pool = new pg.Pool({ connectionString: db.url, options: "-c synchronous_commit=on" }).on(
    "error",
    () => {},
  );
  pool.on("connect", (client) => client.on("error", () => {}));
  onTestFinished(() => pool.end());
  const connectWriter = () => pool.connect().catch(() => sleep(20).then(connectWriter));

  const inject = async (fault) => {
    if (fault === "crash") return cluster.crash().then(cluster.start);
    const kill = "select pg_terminate_backend(herald.leader_pid('sequencer'))";
    await expect.poll(() => db.value(kill)).toBe(true);
  };
  let begun = 0;
  let injecting = Promise.resolve();
  const every = (WRITERS * TRANSACTIONS) / (faults.length + 1);
  const write = async (script, writer) => {
    for (const [index, { messages, counts, lateMs, end }] of script.entries()) {
      // The writer that starts a fault waits for it, and the others write on through it.
      const fault = ++begun % every === 0 && faults[begun / every - 1];
      if (fault) {
        injecting = injecting.then(() => inject(fault));
        await injecting;
      }
      const client = await connectWriter();
      try {
        await client.query("begin");
        const count = counts ? (await client.query("update counter set n = n + 1 returning n")).rows[0].n : 0;
        for (let part = 0; part < messages; part++) {
          const id = JSON.stringify({ writer, order: index * 10 + part, count });
          await client.query("insert into sent values ($1) returning herald.publish($2, id)", [
            id,
            `w.${writer}`,
          ]);
        }
        if (lateMs && !counts) await sleep(lateMs);
        await client.query(end);
        client.release();
      } catch {
        client.release(true);
      }
    }
  };
  await Promise.all(scripts.map(write));

  // The table says what was committed, even where a writer never heard the answer.
  const committed = await db.value("select array(select id from sent)");
  expect(committed.length).toBeGreaterThan(WRITERS * TRANSACTIONS);
  await db.publish("w.end", "end");
  for (const each of readers) await expect.poll(() => each.seen().at(-1)).toBe("end");
  const order = readers[0].seen();
  expect(order.toSorted()).toEqual([...committed, "end"].sort());
  for (const each of readers) expect(each.seen()).toEqual(order);
  await expect.poll(() => consumed.at(-1)).toBe("end");
  expect([...new Set(consumed)]).toEqual(order);

  const messages = order.slice(0, -1).map((payload) => JSON.parse(payload));
  const expectRising = (values) => expect(values).toEqual(values.toSorted((a, b) => a - b));
  expectRising(messages.map((message) => message.count).filter(Boolean));
  for (const writer of scripts.keys()) {
    expectRising(messages.filter((message) => message.writer === writer).map((message) => message.order));
  }
}

const name =
  "through late commits, rollbacks, killed sequencers and a crash, three readers get each committed message once, in one order";
test(`${name} (default PostgreSQL)`, () => run(undefined, SEED));
test.skipIf(!systemBinDir)(`${name} (PostgreSQL 15)`, () => run(systemBinDir, SEED + 1));
