// A member of a consumer group, for tests.
import { expect, onTestFinished } from "vitest";
import { consume } from "../../src/index.ts";
import { QUICK } from "../support/durable.ts";

/** Joins the group "g" on the channel "c", and notes each payload that its handler returned from. */
export async function member(url, { handler = () => {}, ...options } = {}) {
  const handled = [];
  const errors = [];
  const consumer = await consume(url, {
    ...QUICK,
    group: "g",
    channels: "c",
    probe: false,
    takeoverDelayMs: 0,
    minRetryMs: 1,
    onError: (error) => errors.push(error),
    async handler(message, delivery) {
      await handler(message, delivery);
      handled.push(message.payload);
    },
    ...options,
  });
  onTestFinished(() => consumer.close());
  const handles = async (...expected) => {
    await expect.poll(() => handled.length).toBeGreaterThanOrEqual(expected.flat().length);
    expect(handled).toEqual(expected.flat());
  };
  return { consumer, handled, errors, handles };
}

export const statusOf = async (db) =>
  (
    await db.query(
      `select active, lag::int, missed::int, dead_letters::int from herald.group_status where name = 'g'`,
    )
  )[0];

export const lettersOf = (db) =>
  db.query("select group_name, payload, attempts, error from herald.dead_letters order by id");
