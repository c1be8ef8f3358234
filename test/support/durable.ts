import { expect, onTestFinished } from "vitest";
import { connect } from "../../src/index.ts";
import { installedDatabase } from "./database.ts";

export const QUICK = { minBackoffMs: 10, maxBackoffMs: 100 };

export async function logDatabase(clusterUrl?: string) {
  const db = await installedDatabase(clusterUrl);
  const value = async (text, params?) => Object.values((await db.query(text, params))[0] ?? {})[0];
  return {
    ...db,
    value,
    publish: (channel, ...payloads) =>
      db.query("select herald.publish($1, payload) from unnest($2::text[]) payload", [channel, payloads]),
    /** Publishes the numbers from 1 to `count` in one transaction. */
    publishMany: (channel, count) =>
      db.query("select count(herald.publish($1::text, n::text)) from generate_series(1, $2::int) n", [
        channel,
        count,
      ]),
    sequencerPid: () => value("select herald.leader_pid('sequencer')"),
    /** Sequences what is pending, and prunes all that `settings` then allows. */
    async pruneWith(settings) {
      await db.query("select herald.maintain()");
      await db.query(`update herald.settings set ${settings}; select herald.maintain();
        update herald.settings set retention = default, group_retention = default`);
    },
    /** A role of this test's own, with a URL that logs in as it. */
    async role(suffix) {
      const name = `${db.name}_${suffix}`;
      await db.query(`create role "${name}" login password 'herald'`);
      return { name, url: Object.assign(new URL(db.url), { username: name }).href };
    },
  };
}

export async function reader(target, options = {}) {
  const herald = await connect(target, { durable: true, probe: false, onError() {}, ...QUICK, ...options });
  onTestFinished(() => herald.close());
  return herald;
}

/** Listens, and notes each message by its payload and each gap by its reason. */
export async function record(herald, topics, options = {}) {
  const events = [];
  const subscription = await herald.listen(topics, (event) => void events.push(event), options);
  const seen = () => events.map((event) => (event.type === "gap" ? `gap:${event.reason}` : event.payload));
  return {
    events,
    subscription,
    seen,
    async sees(...expected) {
      const all = expected.flat();
      await expect.poll(() => events.length).toBeGreaterThanOrEqual(all.length);
      expect(seen()).toEqual(all);
    },
  };
}

export const numbers = (count) => Array.from({ length: count }, (_, index) => String(index + 1));
