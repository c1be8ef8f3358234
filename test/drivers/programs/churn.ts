// Subscribes, unsubscribes and reconnects many times, then prints what is left.
import { getEventListeners, setMaxListeners } from "node:events";
import { setImmediate } from "node:timers/promises";
import pg from "pg";
import { connect } from "../../../src/index.ts";
import { nextStatus, range } from "../../support/events.ts";

const url = process.argv[2];
const admin = new pg.Client(url);
await admin.connect();
const OURS = "from pg_stat_activity where datname = current_database() and application_name = 'pgherald'";
const resources = () =>
  process
    .getActiveResourcesInfo()
    .filter((name) => /TCP|Timeout/.test(name))
    .sort();
const before = resources();

const { signal } = new AbortController();
setMaxListeners(0, signal);
const herald = await connect(url, { minBackoffMs: 1 });
const samples = [];

async function churn(round) {
  // Some channels are shared, and most are never seen again.
  const listening = range(1, 500).map((n) =>
    herald.listen(n % 5 ? `c${round}.${n % 50}` : "shared", { signal }),
  );
  const subscriptions = await Promise.all(listening);
  samples.push(new WeakRef(subscriptions[round]));
  await Promise.all([
    nextStatus(herald, "reconnected"),
    admin.query(`select pg_terminate_backend(pid) ${OURS}`),
  ]);
  await Promise.all(subscriptions.map((subscription) => subscription.close()));
}
for (const round of range(1, 200)) await churn(round);

await setImmediate();
globalThis.gc();
const retained = samples.filter((sample) => sample.deref()).length;
const { reconnects, channels, subscriptions } = herald.stats();
await herald.close();
const countBackends = async () => (await admin.query(`select ${OURS}`)).rowCount;
let backends = await countBackends();
for (let tries = 0; backends && tries < 2_000; tries++) backends = await countBackends();
const abortListeners = getEventListeners(signal, "abort").length;
console.log(
  JSON.stringify({
    before,
    after: resources(),
    reconnects,
    channels,
    subscriptions,
    abortListeners,
    retained,
    backends,
  }),
);
await admin.end();
