// The last minutes of the log as points to plot. It reads a bounded sample, however busy the log is.
import type { Query } from "../../drivers/sql-driver.ts";
import type { LogReport } from "../database/log-reports.ts";
import { onlyRow } from "../database/log-reports.ts";
import type { Moment } from "./reports.ts";

const STEP_MS = 2_000;
const STEPS = 150;
/** With more new messages than this, every nth is read and stands for n. The log's numbers have no holes. */
const SAMPLE = 5_000;

/** A message's id starts with the time of its write, in microseconds and in hex. */
const SAMPLE_SQL = `
  select floor(logged_ms / ${STEP_MS}) as step, count(*)::float8 as sampled,
    max(logged_ms - ('x' || lpad(split_part(id, '-', 1), 16, '0'))::bit(64)::bigint / 1000.0)::float8 as "delayMs"
  from herald.log, lateral (select extract(epoch from sequenced_at)::float8 * 1000) as times (logged_ms)
  where seq = any (array(select generate_series($2::text::bigint, $1::text::bigint + 1, -$3::text::bigint)))
  group by 1 order by 1`;

interface Step {
  messages: number;
  delayMs: number | null;
  logBytes: number | null;
}

export class Timeline {
  readonly #steps = new Map<number, Step>();
  /** The last message that was counted, and the step in which that happened. */
  #read: { head: number; step: number } | undefined;
  /** The first step whose count is whole. */
  #knownFrom = 0;

  /** Times are the database's own. Calls must not overlap. */
  async advance(query: Query, log: LogReport): Promise<Moment[]> {
    const { head, step: now } = await onlyRow<{ head: number; step: number }>(
      query,
      `select herald.head()::float8 as head, floor(extract(epoch from clock_timestamp())::float8 * 1000 / ${STEP_MS}) as step`,
    );
    // After a restore, or a time in which no page was open, it starts again from what the log holds.
    const read =
      this.#read && this.#read.head <= head && now - this.#read.step < STEPS ? this.#read : undefined;
    const after = read?.head ?? Math.max(0, head - SAMPLE);
    const stride = Math.max(1, Math.ceil((head - after) / SAMPLE));
    const rows = await query<{ step: number; sampled: number; delayMs: number | null }>(
      SAMPLE_SQL,
      [after, head, stride].map(String),
    );
    if (!read) {
      this.#steps.clear();
      const isWhole = log.messages <= SAMPLE;
      this.#knownFrom = isWhole ? now - log.retentionMs / STEP_MS : (rows[0]?.step ?? now) + 1;
    }
    this.#read = { head, step: now };
    for (const { step, sampled, delayMs } of rows) this.#add(step, sampled * stride, delayMs);
    this.#add(now - 1, 0, log.backlogAgeMs).logBytes = log.bytes;
    for (const step of this.#steps.keys()) if (step < now - STEPS) this.#steps.delete(step);

    let logBytes: number | null = null;
    // The present step is not over, so it is left out.
    return Array.from({ length: STEPS }, (_, index) => {
      const step = now - STEPS + index;
      const known = this.#steps.get(step);
      logBytes = known?.logBytes ?? logBytes;
      const perSecond = step < this.#knownFrom ? null : ((known?.messages ?? 0) * 1000) / STEP_MS;
      return { at: step * STEP_MS, perSecond, delayMs: known?.delayMs ?? null, logBytes };
    });
  }

  #add(at: number, messages: number, delayMs: number | null): Step {
    const step = this.#steps.get(at) ?? { messages: 0, delayMs: null, logBytes: null };
    this.#steps.set(at, step);
    step.messages += messages;
    if (delayMs !== null) step.delayMs = Math.max(step.delayMs ?? 0, delayMs);
    return step;
  }
}
