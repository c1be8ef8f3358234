// A consumer group's rows in Postgres: its place in the log, and its dead letters.
import { inspect } from "node:util";
import type { MessageEntry } from "../core/driver.ts";
import { HeraldError } from "../core/errors.ts";
import { type Topic, topicText } from "../core/topics.ts";
import type { Query } from "../drivers/sql-driver.ts";
import { toFilter } from "../log/filter.ts";
import type { Failure } from "./handler-runner.ts";

/** A payload may have 1 MiB, so dead letters are fetched a few at a time. */
const LETTERS_AT_ONCE = 16;
const MAX_ERROR_LENGTH = 2_000;

export interface GroupPosition {
  cursor: string;
  /** The cursors of the settled messages after that one. */
  ahead: string[];
  /** How many messages were ever pruned unhandled, and of how many a member has been told. */
  missed: number;
  told: number;
  /** Whether the log was emptied or replaced, or the group itself was lost, and no member has been told yet. */
  lostPlace: boolean;
  /** How many members in a row, before this one, died without getting through their first page. */
  deaths: number;
}

/** What a member remembers between sessions, so that it can tell a new group from one that a restore took away. */
export interface Membership {
  /** The name of the log in which it last joined. */
  log?: string | undefined;
}

export interface DeadLetter {
  letterId: string;
  id: string;
  cursor: string;
  channel: string;
  payload: string;
}

/** A handler may throw anything. `String` says nothing of a plain object, and fails on one with no prototype. */
function describe(thrown: unknown): string {
  const { message, code } = (thrown ?? {}) as { message?: unknown; code?: unknown };
  const text = message || code || thrown;
  return typeof text === "object" && !(text instanceof Error) ? inspect(text) : String(text);
}

export class GroupStore {
  readonly #query: Query;
  readonly #name: string;
  readonly #membership: Membership;

  constructor(query: Query, name: string, membership: Membership) {
    this.#query = query;
    this.#name = name;
    this.#membership = membership;
  }

  /** Makes the group if it is new. An `active` member also records its channels, and checks its place. */
  async join(topics: readonly Topic[], fromOldest: boolean, active: boolean): Promise<void> {
    const { names, pattern, tree } = toFilter(topics);
    const channels = JSON.stringify(topics.map(topicText));
    const knownLog = this.#membership.log ?? null;
    const [joined] = await this.#query<{ log: string }>(
      `select (select name from herald.log_state) as log,
         herald.join_group($1, array(select json_array_elements_text($2::text::json)), $3::text::jsonb, $4,
           $5::text::boolean, $6::text::boolean, $7::text::jsonb, $8)::text`,
      [this.#name, channels, names, pattern, `${fromOldest}`, `${active}`, tree, knownLog],
    );
    this.#membership.log = joined?.log ?? this.#membership.log;
  }

  async position(): Promise<GroupPosition> {
    const [position] = await this.#query<GroupPosition>(
      `select cursor, to_json(array(select herald.cursor_at(unnest(settled_ahead)))) as ahead, missed::float8,
         missed_told::float8 as told, lost_place as "lostPlace", open_terms - 1 as deaths
       from herald.groups where name = $1`,
      [this.#name],
    );
    if (!position?.cursor) throw this.#removed();
    return position;
  }

  /** A cursor that is not of the log's present history counts for nothing, as when a restore has taken it back. */
  async acknowledge(through: string, ahead: readonly string[], told = 0): Promise<void> {
    const [group] = await this.#query<{ found: boolean }>(
      `select herald.acknowledge($1, herald.place_of($2),
         array(select herald.place_of(json_array_elements_text($3::text::json))), $4::text::bigint) as found`,
      [this.#name, through, JSON.stringify(ahead), `${told}`],
    );
    if (!group?.found) throw this.#removed();
  }

  /** Does nothing unless the group is still at `cursor`, because it may have lost its place again meanwhile. */
  async acknowledgeLostPlace(cursor: string): Promise<void> {
    await this.#query(
      "select herald.acknowledge_lost_place($1)::text from herald.groups where name = $1 and cursor = $2",
      [this.#name, cursor],
    );
  }

  /** Clears the count of deaths. While this member is still `active`, its own would be the first. */
  async forgetDeaths(active: boolean): Promise<void> {
    await this.#query("select herald.set_open_terms($1, $2::text::int)::text", [
      this.#name,
      active ? "1" : "0",
    ]);
  }

  /** Acknowledges all before the message at `cursor`, and gives the number of the attempt that now begins on it. */
  countAttempt(cursor: string): Promise<number> {
    return this.#count("herald.count_attempt($1, herald.place_of($2))", [this.#name, cursor]);
  }

  /** The same for a dead letter, or 0 if it has been discarded. */
  countLetterAttempt(id: string): Promise<number> {
    return this.#count("herald.count_letter_attempt($1::text::bigint)", [id]);
  }

  async addDeadLetter(
    { cursor, channel, payload, id }: MessageEntry,
    { attempts, error }: Failure,
  ): Promise<void> {
    const text = describe(error).slice(0, MAX_ERROR_LENGTH).replaceAll("\0", "\\u{0}");
    const add = (reason: string): Promise<unknown> =>
      this.#query("select herald.add_dead_letter($1, $2, $3, $4, $5::text::int, $6, $7)::text", [
        this.#name,
        cursor as string,
        channel,
        payload,
        `${attempts}`,
        reason,
        id as string,
      ]);
    await add(text).catch((cause: { code?: string }) => {
      // The database's encoding lacks a character of the error's text.
      if (cause.code !== "22P05") throw cause;
      return add(
        text.replace(/\P{ASCII}/gu, (character) => `\\u{${character.codePointAt(0)?.toString(16)}}`),
      );
    });
  }

  /** The oldest few dead letters that have been handed back. */
  deadLettersToRetry(): Promise<DeadLetter[]> {
    return this.#query<DeadLetter>(
      `select id::text as "letterId", coalesce(message_id, cursor) as id, cursor, channel, payload from herald.dead_letters letter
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

  #removed(): HeraldError {
    return new HeraldError(
      "NOT_INSTALLED",
      `The group ${JSON.stringify(this.#name)} was removed while this member ran, as when herald's tables are emptied. ` +
        'It is made again at the next try. If that fails too, run "pgherald install".',
    );
  }
}
