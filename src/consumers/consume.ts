// `consume`: a consumer group, whose place in the log is kept in Postgres.
import { type Target, toSqlDriver } from "../drivers/target.ts";
import { type LeaderJob, type Leadership, runWhenElected } from "../leader/leadership.ts";
import { forbidden, rightsOf } from "../log/rights.ts";
import { joinGroup, runActiveMember } from "./active-member.ts";
import { type ConsumeOptions, toConsumerConfig } from "./options.ts";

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
  const job: LeaderJob = {
    name: `group:${config.group}`,
    async prepare(session) {
      if (!(await rightsOf(session.query)).read) throw forbidden("read");
      await joinGroup(config, session, false);
    },
    work: (signal, session, lost) => runActiveMember(config, signal, session, lost),
  };
  return runWhenElected(toSqlDriver(target), job, config);
}
