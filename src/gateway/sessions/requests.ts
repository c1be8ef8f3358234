// Handles the frames that clients send: checks each against the limits, and carries them out in order.

import { sleep } from "../../core/async/time.ts";
import { TokenBucket } from "../../core/async/token-bucket.ts";
import { Turns } from "../../core/async/turns.ts";
import { compareCursors, isAtOrBefore } from "../../core/cursor.ts";
import type { Entry, Page } from "../../core/driver.ts";
import { HeraldError } from "../../core/errors.ts";
import { fitsBytes, type Topic } from "../../core/topics.ts";
import type { Answer, Question } from "../../protocol/bridge-frames.ts";
import { type ClientFrame, CloseCode, type ServerFrame } from "../../protocol/client-frames.ts";
import { parseClientFrame } from "../../protocol/parse.ts";
import { distinct } from "../../protocol/topic-list.ts";
import type { Access } from "../access/access.ts";
import type { FanOut } from "../delivery/fan-out.ts";
import type { Upstream } from "../host.ts";
import type { GatewaySettings } from "../settings.ts";
import { NOT_HELD, toRowsReply } from "./rows-reply.ts";
import type { Session } from "./session.ts";
import type { SessionTable } from "./session-table.ts";
import type { Subscriptions } from "./subscriptions.ts";

interface RequestsContext {
  readonly settings: GatewaySettings;
  readonly sessions: SessionTable;
  readonly subscriptions: Subscriptions;
  readonly fanOut: FanOut;
  readonly access: Access;
  readonly upstream: Upstream;
}

type ReadFrame = ClientFrame & { type: "read" | "beforeLast" | "rows" };

/** The burst is this many seconds' worth of frames. */
const BURST_SECONDS = 4;
const MAX_PAGE_ENTRIES = 1000;
/** What a socket may have waiting, for a token's check or for earlier reads. */
const MAX_QUEUED_FRAMES = 256;
const MAX_QUEUED_CHARS = 1024 * 1024;
const MAX_CURSOR_CHARS = 200;
/** The pause before a read is tried again for a client that would itself do so at once. */
const READ_AGAIN_MS = 100;
/** A session is closed instead of answered once its unread bytes are this many times its limit. */
const MAX_UNREAD_FACTOR = 4;

export class Requests {
  readonly #context: RequestsContext;

  constructor(context: RequestsContext) {
    this.#context = context;
  }

  /** Resolves once the frame has taken effect, which may be before it is answered. */
  async receive(session: Session, data: unknown): Promise<void> {
    const { sessions, settings } = this.#context;
    const { maxFramesPerSecond, maxFrameBytes } = settings;
    session.bucket ??= new TokenBucket(maxFramesPerSecond, maxFramesPerSecond * BURST_SECONDS);
    if (!session.bucket.take()) {
      return sessions.close(
        session,
        CloseCode.tooManyFrames,
        `The limit is ${maxFramesPerSecond} frames a second.`,
      );
    }
    if (typeof data === "string" && (data.length > maxFrameBytes || !fitsBytes(data, maxFrameBytes)))
      return this.#refuseLarge(session, data);
    const frame = parseClientFrame(data);
    if (typeof frame === "string") return sessions.close(session, CloseCode.malformed, frame);
    if (this.closeIfFlooded(session)) return;
    session.state.heardAt = Date.now();
    const chars = (data as string).length;
    if (!session.frames?.pending && frame.type !== "auth") return void this.#carryOut(session, frame, chars);
    session.frames ??= new Turns();
    await this.#queue(session, session.frames, chars, () => this.#carryOut(session, frame, chars));
  }

  /** A client cannot send its token in smaller frames, so a large one costs it only the private channels. */
  #refuseLarge(session: Session, data: string): void {
    const { sessions, settings, access } = this.#context;
    const limit = `The limit is ${settings.maxFrameBytes} bytes a frame.`;
    const frame = data.length <= MAX_QUEUED_CHARS && parseClientFrame(data);
    if (typeof frame === "object" && frame.type === "auth" && !this.closeIfFlooded(session)) {
      session.bucket?.charge(data.length / settings.maxFrameBytes);
      access.reject(session, frame.id, new HeraldError("LIMIT_EXCEEDED", `The token is too large. ${limit}`));
    } else sessions.close(session, CloseCode.frameTooLarge, limit);
  }

  /** Runs a frame's `work` in its turn, or closes a socket that has too much waiting. */
  async #queue(
    session: Session,
    turns: Turns,
    chars: number,
    work: () => Promise<void> | undefined,
  ): Promise<void> {
    if (session.queuedFrames >= MAX_QUEUED_FRAMES || session.queuedChars + chars > MAX_QUEUED_CHARS) {
      const reason = `The limit is ${MAX_QUEUED_FRAMES} requests waiting at once, of 1 MiB in all.`;
      return this.#context.sessions.close(session, CloseCode.tooManyFrames, reason);
    }
    session.queuedFrames++;
    session.queuedChars += chars;
    await turns.run(() => (session.closed ? undefined : work()));
    session.queuedFrames--;
    session.queuedChars -= chars;
  }

  /** Replies are never dropped, so they would pile up without bound for a client that asks and does not read. */
  closeIfFlooded(session: Session): boolean {
    const { sessions, fanOut, settings } = this.#context;
    const flooded = sessions.measure(session) > MAX_UNREAD_FACTOR * settings.maxBufferedBytes;
    if (flooded) fanOut.closeSlow(session);
    return flooded;
  }

  #carryOut(session: Session, frame: ClientFrame, chars: number): Promise<void> | undefined {
    const { subscriptions, access } = this.#context;
    if (frame.type === "auth") return access.authenticate(session, frame.id, frame.token);
    if (frame.type === "subscribe") access.subscribe(session, frame.id, frame.topics);
    else if (frame.type === "unsubscribe") {
      subscriptions.unsubscribe(session, frame.topics);
      session.send({ type: "unsubscribed", id: frame.id, topics: frame.topics });
    } else {
      session.save();
      session.reads ??= new Turns();
      void this.#queue(session, session.reads, chars, () => this.#read(session, frame));
    }
    return undefined;
  }

  async #read(session: Session, frame: ReadFrame): Promise<void> {
    const { sessions, fanOut, settings, upstream, access } = this.#context;
    // Replies are paced, so that a client which asks for page after page never runs out of frames.
    const waitMs = session.bucket?.msUntil((settings.maxFramesPerSecond * BURST_SECONDS) / 2);
    if (waitMs) await sleep(waitMs);
    const asked = frame.type === "read" ? distinct(frame.topics) : [frame.channel];
    const holds = (topic: Topic): boolean => sessions.holds(session, topic);
    session.leaving ??= new AbortController();
    await access.decided(session, asked);
    while (!session.closed) {
      if (!fanOut.budget.hasRoom) {
        await fanOut.budget.untilRoom();
        continue;
      }
      const topics = asked.filter(holds);
      // A client from before 0.2.0 names no end for its read. It gets the one that a newer client would name.
      const until = (frame.type === "read" && frame.until) || fanOut.cursor;
      const answer = topics.length
        ? await upstream.ask(toQuestion(frame, topics, until), session.leaving.signal)
        : {};
      await access.confirm(session, topics, !!answer.rows || isAhead(answer, fanOut.cursor));
      if (session.deadline <= Date.now()) return sessions.expire(session);
      // While it waited, its rights may have shrunk, or other replies may have filled the gateway's memory.
      if (!topics.every(holds) || !fanOut.budget.hasRoom) continue;
      if (answer.failed && frame.type !== "rows")
        return sessions.close(session, CloseCode.restart, "The past could not be read. Connect again.");
      if (this.closeIfFlooded(session)) return;
      if (frame.type === "read" && !frame.until && isStalled(frame.after, answer.page, until)) {
        await sleep(READ_AGAIN_MS);
        continue;
      }
      const answered = new Set(topics);
      const unheld = asked.filter((topic) => !answered.has(topic));
      session.send(toReply(frame, answer, unheld, until));
      return void sessions.measure(session);
    }
  }
}

/** Whether an answer may tell of a message that the live stream, which stands at `live`, has not reached. */
function isAhead({ page, cursor }: Answer, live: string | undefined): boolean {
  if (!page) return !!cursor && (cursor === live || !isAtOrBefore(cursor, live));
  const last = page.entries.findLast((entry) => entry.type === "message");
  return !!last && !isAtOrBefore(last.cursor, live);
}

/** Whether the source has left a reader where it was, and not because the reader is ahead of the live stream. */
const isStalled = (after: string, page: Page | undefined, until: string | undefined): boolean =>
  !!page?.more && page.cursor === after && compareCursors(after, until) !== "after";

function toQuestion(frame: ReadFrame, topics: Topic[], until: string | undefined): Question {
  if (frame.type === "beforeLast") return { type: "beforeLast", channel: frame.channel };
  if (frame.type === "rows")
    return { type: "rows", channel: frame.channel, after: frame.after, txid: frame.txid };
  const limit = Math.min(frame.limit ?? MAX_PAGE_ENTRIES, MAX_PAGE_ENTRIES);
  return { type: "read", topics, after: frame.after.slice(0, MAX_CURSOR_CHARS), until, limit };
}

function toReply(
  frame: ReadFrame,
  answer: Answer,
  unheld: Topic[],
  until: string | undefined,
): ServerFrame | string {
  const { id } = frame;
  const { page, cursor } = answer;
  if (frame.type === "rows") return toRowsReply(id, unheld.length ? NOT_HELD : answer);
  if (frame.type === "beforeLast") return { type: "position", id, cursor };
  const gap: Entry[] = unheld.length ? [{ type: "gap", reason: "expired", topics: unheld }] : [];
  if (!page) return { type: "page", id, events: gap, cursor: until ?? frame.after, more: false };
  // An older client skips by number what it is ahead by, and an older bridge may have answered an earlier question.
  const order = compareCursors(page.cursor, until);
  const more = order === "before" || (page.more && (order !== "after" || !!frame.until));
  return { type: "page", id, events: [...gap, ...page.entries], cursor: page.cursor, more };
}
