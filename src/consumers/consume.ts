// `consume`: a consumer group, whose place in the log is kept in Postgres.
import { HeraldError } from "../core/errors.ts";
import { MAX_CHANNEL_BYTES, topicText } from "../core/topics.ts";
import { encodingRefusal, readEncoding } from "../drivers/listen-statements.ts";
import type { Query } from "../drivers/sql-driver.ts";
import { type Target, toSqlDriver } from "../drivers/target.ts";
import { type LeaderJob, type Leadership, runWhenElected } from "../leader/leadership.ts";
import { forbidden, rightsOf } from "../log/rights.ts";
import { joinGroup, runActiveMember } from "./active-member.ts";
import type { Membership } from "./group-store.ts";
import { type ConsumeOptions, type ConsumerConfig, toConsumerConfig } from "./options.ts";

/** One member of a group. It is the active one while `isLeader`; `close` lets its running handlers finish. */
export type Consumer = Leadership;

/**
 * Hands each message of `channels` in the log to `handler`, at least once, in one member of `group` at a time.
 *
 * It resolves once the group exists, so that nothing published later can be missed. Unless `lazy` is set it fails
 * with `CONNECTION_FAILED`, `LISTEN_UNSUPPORTED`, `NOT_INSTALLED`, or `FORBIDDEN` for a role that may not read.
 */
export async function consume<Data = unknown>(
  target: Target,
  options: ConsumeOptions<Data>,
): Promise<Consumer> {
  const config = toConsumerConfig(options);
  const membership: Membership = {};
  const job: LeaderJob = {
    name: `group:${config.group}`,
    async prepare(session) {
      if (!(await rightsOf(session.query)).read) throw forbidden("read");
      await checkEncoding(session.query, config);
      await joinGroup(config, membership, session, false);
    },
    work: (signal, session, lost) => runActiveMember(config, membership, signal, session, lost),
  };
  return runWhenElected(toSqlDriver(target), job, config);
}

/** Throws if the database's encoding cannot hold the group's name or one of its channels. */
async function checkEncoding<Data>(query: Query, { group, channels }: ConsumerConfig<Data>): Promise<void> {
  const encoding = await readEncoding(query);
  if (encoding === "UTF8") return;
  if (await encodingRefusal(query, encoding, group, Infinity)) {
    throw new HeraldError(
      "INVALID_OPTION",
      `The group's name has a character that does not exist in this database's encoding, ${encoding}. Use another name.`,
    );
  }
  for (const topic of channels) {
    const refusal = await encodingRefusal(query, encoding, topicText(topic), MAX_CHANNEL_BYTES);
    if (refusal) throw refusal;
  }
}
