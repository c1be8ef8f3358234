// Runs a batch of access checks against the rules in Postgres, away from the connection that carries the stream.

import { settlesWithin } from "../core/async/time.ts";
import { HeraldError } from "../core/errors.ts";
import { type Topic, topicText } from "../core/topics.ts";
import type { AccessCheck, Verdict } from "../protocol/bridge-frames.ts";

export type RuleQuery = <Row>(text: string) => Promise<Row[]>;

interface RuleSource {
  /** Absent if Postgres is not behind the driver. */
  readonly query: RuleQuery | undefined;
  /** Whether the source would serve `topic` at all. */
  serves(topic: Topic): boolean;
  error(error: unknown): void;
}

/** What herald.check_access gives. `verdicts` has `t`, `f` or `-` for each channel, and may end early. */
interface Outcome {
  verdicts: string;
  slow_rule: string | null;
  problem: string | null;
}

/** The function starts no check after its first 200 ms, so the one that this cancels has had a whole second. */
const STATEMENT_TIMEOUT_MS = 1_200;
/** A connection that has not answered by then is dead. */
const ANSWER_TIMEOUT_MS = 15_000;
/** Any client can make a rule fail, so the failures are reported no more often than this. */
const REPORT_EVERY_MS = 10_000;

const sources = new WeakMap<RuleQuery, { installed: boolean; reportedAt: number }>();

/** JSON in ASCII, which every database encoding can take. */
const asciiJson = (value: unknown): string =>
  JSON.stringify(value).replace(
    /[^ -~]/g,
    (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );

/** The timeout needs a statement of its own, and several statements take no parameters. Base64 needs no quoting. */
function literal(value: unknown): string {
  const encoded = btoa(asciiJson(value));
  return `pg_catalog.convert_from(pg_catalog.decode('${encoded}', 'base64'), 'UTF8')::pg_catalog.jsonb`;
}

async function one<Row>(query: RuleQuery, text: string): Promise<Row> {
  const asking = query<Row>(text);
  if (!(await settlesWithin(asking, ANSWER_TIMEOUT_MS)))
    throw new HeraldError("CONNECTION_FAILED", "Postgres did not answer a check of the access rules.");
  return (await asking)[0] as Row;
}

/** Gives a verdict for each topic of each check. It rejects if Postgres cannot be asked. */
export async function checkRules(checks: readonly AccessCheck[], source: RuleSource): Promise<Verdict[][]> {
  const { query } = source;
  const verdicts = checks.map(({ topics }) => topics.map((): Verdict => false));
  if (!query) return verdicts;
  const known = sources.get(query) ?? { installed: false, reportedAt: 0 };
  sources.set(query, known);
  // Calling a function that is not there would put an error in Postgres' log for each refused subscription.
  known.installed ||= !!(await one(
    query,
    "select from pg_catalog.pg_proc where proname = 'check_access' and pronamespace = pg_catalog.to_regnamespace('herald')",
  ));
  if (!known.installed) return verdicts;

  let open = checks.flatMap(({ topics }, check) =>
    topics.flatMap((topic, at) => (source.serves(topic) ? { check, at, topic } : [])),
  );
  for (const { check, at } of open) (verdicts[check] as Verdict[])[at] = null;
  // Each value is JSON inside JSON, so that Postgres parses it alone, and one that it cannot hold fails alone.
  const claims = checks.map((check) => asciiJson(check.claims));
  const skipped: string[] = [];
  while (open.length) {
    const asked = open.map(({ check, topic }) => [check, asciiJson(topicText(topic))]);
    const outcome = await one<Outcome>(
      query,
      `set local statement_timeout = ${STATEMENT_TIMEOUT_MS};
       select * from herald.check_access(${literal(claims)}, ${literal(asked)}, ${literal(skipped)})`,
    ).catch((error: unknown) => {
      known.installed = false;
      throw error;
    });
    open = open.filter(({ check, at }, index) => {
      const verdict = outcome.verdicts[index] ?? "-";
      if (verdict !== "-") (verdicts[check] as Verdict[])[at] = verdict === "t";
      // The check that ran out of time stays refused, unless a rule after the slow one allows it in the next turn.
      return verdict === "-" || (!!outcome.slow_rule && index === outcome.verdicts.length - 1);
    });
    if (outcome.problem && Date.now() - known.reportedAt >= REPORT_EVERY_MS) {
      known.reportedAt = Date.now();
      source.error(
        new HeraldError("FORBIDDEN", `A subscription was refused: ${JSON.stringify(outcome.problem)}`),
      );
    }
    // After a slow rule, the checks that do not need it get their turn. The gateway asks again about the rest.
    if (!outcome.slow_rule) break;
    skipped.push(outcome.slow_rule);
  }
  return verdicts;
}
