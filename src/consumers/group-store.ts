// A consumer group's rows in Postgres: its place in the log, and its dead letters.
import type { MessageEntry } from "../core/driver.ts";
import { HeraldError, messageOf } from "../core/errors.ts";
import { type Topic, topicText } from "../core/topics.ts";
import type { Query } from "../drivers/sql-driver.ts";
import { toFilter } from "../log/pages.ts";
import type { Failure } from "./handler-runner.ts";

/** A payload may have 1 MiB, so dead letters are fetched a few at a time. */
const LETTERS_AT_ONCE = 16;
const MAX_ERROR_LENGTH = 2_000;

export interface GroupPosition {
  cursor: string;
  seq: number;
  /** The settled messages after `seq`. */
  ahead: number[];
  /** How many messages were ever pruned unhandled, and of how many a member has been told. */
  missed: number;
  told: number;
  /** How many members in a row, before this one, died without getting through their first page. */
  deaths: number;
}

export interface DeadLetter {
  id: string;
  cursor: string;
  channel: string;
  payload: string;
}

export class GroupStore {
  readonly #query: Query;
  readonly #name: string;

  constructor(query: Query, name: string) {
    this.#query = query;
    this.#name = name;
  }

  /** Makes the group if it is new. An `active` member also records its channels. */
  async join(topics: readonly Topic[], fromOldest: boolean, active: boolean): Promise<void> {
    await this.#query(
      `select herald.join_group($1, array(select json_array_elements_text($2::text::json)), $3::text::jsonb, $4,
         $5::text::boolean, $6::text::boolean)::text`,
      [this.#name, JSON.stringify(topics.map(topicText)), ...toFilter(topics), `${fromOldest}`, `${active}`],
    );
  }

  async position(): Promise<GroupPosition> {
    const [position] = await this.#query<GroupPosition>(
      `select herald.cursor_at(seq) as cursor, seq::float8, to_json(settled_ahead) as ahead, missed::float8,
         missed_told::float8 as told, open_terms - 1 as deaths
       from herald.groups where name = $1`,
      [this.#name],
    );
    if (!position?.cursor) throw this.#misplaced();
    return position;
  }

  async acknowledge(through: number, ahead: readonly number[], told = 0): Promise<void> {
    const [group] = await this.#query<{ found: boolean }>(
      "select herald.acknowledge($1, $2::text::bigint, $3::text::bigint[], $4::text::bigint) as found",
      [this.#name, `${through}`, `{${ahead.join()}}`, `${told}`],
    );
    if (!group?.found) throw this.#misplaced();
  }

  /** Clears the count of deaths. While this member is still `active`, its own would be the first. */
  async forgetDeaths(active: boolean): Promise<void> {
    await this.#query("select herald.set_open_terms($1, $2::text::int)::text", [
      this.#name,
      active ? "1" : "0",
    ]);
  }

  /** Acknowledges all before `seq`, and gives the number of the attempt that now begins on it. */
  countAttempt(seq: number): Promise<number> {
    return this.#count("herald.count_attempt($1, $2::text::bigint)", [this.#name, `${seq}`]);
  }

  /** The same for a dead letter, or 0 if it has been discarded. */
  countLetterAttempt(id: string): Promise<number> {
    return this.#count("herald.count_letter_attempt($1::text::bigint)", [id]);
  }

  async addDeadLetter(
    { cursor, channel, payload }: MessageEntry,
    { attempts, error }: Failure,
  ): Promise<void> {
    const text = String(messageOf(error)).slice(0, MAX_ERROR_LENGTH).replaceAll("\0", "\uFFFD");
    await this.#query("select herald.add_dead_letter($1, $2, $3, $4, $5::text::int, $6)::text", [
      this.#name,
      cursor as string,
      channel,
      payload,
      `${attempts}`,
      text,
    ]);
  }

  /** The oldest few dead letters that have been handed back. */
  deadLettersToRetry(): Promise<DeadLetter[]> {
    return this.#query<DeadLetter>(
      `select id::text, cursor, channel, payload from herald.dead_letters letter
       where group_name = $1 and retrying order by letter.id limit ${LETTERS_AT_ONCE}`,
      [this.#name],
    );
  }

  async removeDeadLetter(id: string): Promise<void> {
    await this.#query("select herald.discard_dead_letters($1, array[$2::text::bigint])", [this.#name, id]);
  }

  async #count(call: string, params: string[]): Promise<number> {
    const [row] = await this.#query<{ attempt: number | null }>(`select ${call} as attempt`, params);
    return row?.attempt ?? 0;
  }

  #misplaced(): HeraldError {
    return new HeraldError(
      "NOT_INSTALLED",
      `The group ${JSON.stringify(this.#name)} has no place in the log: herald's tables were changed by hand. ` +
        "Stop its consumers and call herald.drop_group to start it afresh.",
    );
  }
}
