// The JSON frames and close codes between a bridge and the Hub.
import type { MessageEntry, Page, PageRequest, RowsPage, RowsRequest } from "../core/driver.ts";
import type { ErrorCode } from "../core/errors.ts";
import type { GapReason } from "../core/events.ts";
import { type Topic, topicText } from "../core/topics.ts";
import type { MemberOutcome, MembersWrite, SignalsFrame } from "./rooms.ts";

export const BRIDGE_VERSION = 1;

/** Names one spell of interest in a topic, so that a late answer about an earlier spell is not taken for it. */
export type Ticket = number;

export interface Hello {
  type: "hello";
  version: number;
  /** Names one unbroken numbering of batches. It outlives a socket, but not a spell of leadership. */
  session: string;
  /** The last batch that it has sent. A Hub that crashed may have passed that one on without storing it. */
  sent: number;
  /** When this bridge was elected, by the database's clock. The later of two is the real leader. */
  term: number;
  /** The cell that this socket feeds. A bridge that does not say can feed only one. */
  cell?: number | undefined;
  durable: boolean;
  allowed: string[];
  /** How long the Hub may hear nothing from it before taking it for dead. */
  silenceMs: number;
  /** The types of question that it can answer. A source that does not say answers only those about the past. */
  answers?: readonly string[] | undefined;
}

/** Only durable mode has the fields after the payload. */
export type BatchMessage = [channel: string, payload: string, cursor?: string, id?: string, continues?: true];

export function toBatchMessage(entry: MessageEntry, cursor: string | undefined): BatchMessage {
  const { channel, payload, id, continues } = entry;
  if (!cursor) return [channel, payload];
  if (!id) return [channel, payload, cursor];
  return continues ? [channel, payload, cursor, id, true] : [channel, payload, cursor, id];
}

export function fromBatchMessage([channel, payload, cursor, id, continues]: BatchMessage): MessageEntry {
  const entry: MessageEntry = { type: "message", channel, payload, cursor };
  if (id) entry.id = id;
  if (continues) entry.continues = true;
  return entry;
}

/** One step of the stream. Its fields take effect in the order in which they stand here. */
export interface Batch {
  type: "batch";
  number: number;
  /** Something may be missing before this batch. A session's first batch always says so. */
  broken?: GapReason | undefined;
  messages: BatchMessage[];
  /** In durable mode: how far the log has been forwarded. */
  cursor?: string | undefined;
  listening: Ticket[];
  refused: [Ticket, ErrorCode][];
  /** Whether Postgres is connected. */
  up: boolean;
}

/** The topics that a token's holder wants, and that only a rule in Postgres can allow. */
export interface AccessCheck {
  readonly claims: object;
  readonly topics: readonly Topic[];
}

/** Whether the rules allow a topic. Null means that there was no time to ask them. */
export type Verdict = boolean | null;

export interface ReadRequest extends PageRequest {
  /** Asks that the gaps of reloads keep their templates. Only a Hub does, for a Gateway that knows them. */
  readonly templates?: boolean | undefined;
}

/** What a Gateway can ask of the Hub, and the Hub of its source. */
export type Question =
  | { type: "allowed"; checks: readonly AccessCheck[] }
  | ({ type: "read" } & ReadRequest)
  /** Several reads at once. Only a source is asked this. */
  | { type: "reads"; reads: readonly ReadRequest[] }
  /** `long` says that an earlier try ran out of time. */
  | ({ type: "rows"; long?: boolean | undefined } & RowsRequest)
  | { type: "beforeLast"; channel: string }
  /** The one question that writes. A source that answers it also takes signals. */
  | ({ type: "members" } & MembersWrite);

export interface Answer {
  page?: Page | undefined;
  /** For each of `reads`, its page, or null if it must be asked again. */
  pages?: (Page | null)[] | undefined;
  rows?: RowsPage | undefined;
  /** The template that the channel of a load belongs to. */
  template?: string | undefined;
  cursor?: string | undefined;
  /** For each check of an `allowed` question, the verdict on each of its topics. */
  allowed?: Verdict[][] | undefined;
  /** For each change of a `members` question, what became of it. */
  outcomes?: MemberOutcome[] | undefined;
  /** In place of `outcomes`: the number of a write under that lease which is later than this one. */
  latest?: number | undefined;
  /** The checks whose rule was locked or too slow. The topics that need that rule have no verdict. */
  stalled?: number[] | undefined;
  /** Why a load has failed for now: its table is locked, or it needs one of the slots for long work. */
  postponed?: "locked" | "long" | undefined;
  /** There is no answer. Unless it is `refused`, asking again may give one. */
  failed?: boolean | undefined;
  /** Why asking again will not help, in words that a client may see. */
  refused?: { code: ErrorCode; message: string } | undefined;
}

export const refusal = (code: ErrorCode, message: string): Answer => ({
  failed: true,
  refused: { code, message },
});

/** Every Hub and source knows these questions, and an answer to one stays true however old it is. */
export const isAboutPast = (question: Question): question is Question & { type: "read" | "beforeLast" } =>
  question.type === "read" || question.type === "beforeLast";

/** Every `ask` is answered, also after a `cancel`. An end from before 0.2.0 ignores `asker` and `cancel`. */
export type QuestionFrame =
  | { type: "ask"; id: number; question: Question; asker?: string | undefined }
  | { type: "cancel"; id: number };

export type BridgeFrame = Hello | Batch | SignalsFrame | ({ type: "answer"; id: number } & Answer);

export type HubFrame =
  /** `acked` is the session's last stored batch, and is absent if the Hub does not know the session. */
  | {
      type: "welcome";
      acked?: number | undefined;
      topics: [Ticket, Topic][];
      /** Whether the Worker keeps the channel of rechecks from its clients, and so may have it. */
      rechecks?: boolean | undefined;
      /** Whether the Hub takes signals. An older one closes the socket over them. */
      signals?: boolean | undefined;
    }
  | { type: "listen"; topics: [Ticket, Topic][] }
  | { type: "unlisten"; tickets: Ticket[] }
  | { type: "ack"; number: number }
  | SignalsFrame
  | QuestionFrame;

/** Only the Hub sends it, and only to a bridge: another bridge was elected later. */
export const FENCED = 4409;

/** A page stops at about this size, though it always holds at least one entry. */
export const PAGE_BYTES = 256 * 1024;

/** About what a message costs in memory and on the wire. Every bound in bytes counts by this. */
export const weigh = (channel: string, payload: string): number => channel.length + payload.length + 80;

/** Cuts `page` to `limit` entries and about `PAGE_BYTES`. It ends only at a message, which has a cursor. */
export function cutPage(page: Page, limit: number): Page {
  let bytes = 0;
  for (const [index, entry] of page.entries.entries()) {
    if (entry.type === "gap") {
      for (const topic of entry.topics ?? []) bytes += topicText(topic).length;
      continue;
    }
    bytes += weigh(entry.channel, entry.payload);
    const count = index + 1;
    if ((bytes >= PAGE_BYTES || count >= limit) && count < page.entries.length && entry.cursor) {
      return { entries: page.entries.slice(0, count), cursor: entry.cursor, more: true };
    }
  }
  return page;
}
