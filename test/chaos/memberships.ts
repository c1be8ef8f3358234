// An access rule in Postgres, and the memberships by which it decides, which faults take away and give back.
import type { Denial } from "./checker.ts";
import type { Database } from "./database.ts";
import { PRIVATE_CHANNELS } from "./writers.ts";

/** A subscription that is made this soon after a revocation may still meet a refusal that was on its way. */
const LATE_REFUSAL_MS = 5000;

export const RULE = `
  create table members (name text primary key);
  create function may_hear(topic text, claims jsonb) returns boolean language sql stable
    return exists (select from members where name = claims ->> 'sub');
  select herald.allow('chaos.{topic}', 'may_hear')`;

export class Membership {
  readonly name: string;
  readonly #denials: Denial[];
  readonly #database: Database;
  #restoredAt = -Infinity;

  /** `name` is the `sub` of its client's tokens. Each revocation is added to `denials`. */
  constructor(name: string, database: Database, denials: Denial[]) {
    this.#denials = denials;
    this.name = name;
    this.#database = database;
  }

  /** Whether it can be right to refuse a subscription that was asked for at `askedAt`. */
  readonly mayBeRefused = (askedAt: number): boolean => askedAt < this.#restoredAt + LATE_REFUSAL_MS;

  async grant(): Promise<void> {
    await this.#database.query("insert into members values ($1)", [this.name]);
  }

  /** Takes the right away while `work` runs. No rewind may run meanwhile, since that could undo either step. */
  async revokeDuring(work: () => Promise<unknown>): Promise<void> {
    this.#restoredAt = Infinity;
    await this.#database.query(
      "with gone as (delete from members where name = $1 returning name) select herald.recheck(name) from gone",
      [this.name],
    );
    const from = performance.now();
    await work();
    this.#denials.push({ channels: PRIVATE_CHANNELS, from, until: performance.now() });
    await this.grant();
    this.#restoredAt = performance.now();
  }
}
