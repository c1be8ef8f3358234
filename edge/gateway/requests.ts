// What clients send: holds each frame to the limits, and carries it out in its turn.
import { isAtOrBefore } from "../../src/core/cursor.ts";
import type { Entry } from "../../src/core/driver.ts";
import { HeraldError, messageOf } from "../../src/core/errors.ts";
import { settlesWithin, sleep } from "../../src/core/time.ts";
import { fitsBytes, type Topic } from "../../src/core/topics.ts";
import type { Answer, Question } from "../../src/protocol/bridge-frames.ts";
import { type ClientFrame, CloseCode, type ServerFrame } from "../../src/protocol/client-frames.ts";
import { parseClientFrame } from "../../src/protocol/parse.ts";
import { distinct, parseTopicList } from "../../src/protocol/topic-list.ts";
import type { Grant } from "../authorization.ts";
import type { Settings } from "../settings.ts";
import { TokenBucket } from "../token-bucket.ts";
import { type Client, type ClientState, MAX_STATE_BYTES } from "./client.ts";
import type { FanOut } from "./fan-out.ts";
import type { Roster } from "./roster.ts";
import type { Subscriptions } from "./subscriptions.ts";

interface RequestsContext {
  readonly settings: Settings;
  readonly roster: Roster;
  readonly subscriptions: Subscriptions;
  readonly fanOut: FanOut;
  authorize(token: string): Promise<Grant | null | undefined>;
  ask(question: Question, signal: AbortSignal): Promise<Answer>;
}

type ReadFrame = ClientFrame & { type: "read" | "beforeLast" };
type Rights = Pick<ClientState, "grants" | "expiresAt" | "rejected">;

/** The burst is this many seconds' worth of frames. */
const BURST_SECONDS = 4;
const MAX_PAGE_ENTRIES = 1000;
/** What a socket may have waiting, for a token's check or for earlier reads. */
const MAX_QUEUED_FRAMES = 256;
const MAX_QUEUED_CHARS = 1024 * 1024;
const MAX_CURSOR_CHARS = 200;
/** How many times its limit a socket may have unread and still be answered. */
const FLOODED = 4;
const AUTHORIZE_MS = 10_000;

export class Requests {
  readonly #context: RequestsContext;

  constructor(context: RequestsContext) {
    this.#context = context;
  }

  /** Resolves once the frame has taken effect, which may be before it is answered. */
  async receive(client: Client, data: string | ArrayBuffer): Promise<void> {
    const { roster, settings } = this.#context;
    const { maxFramesPerSecond, maxFrameBytes } = settings;
    client.bucket ??= new TokenBucket(maxFramesPerSecond, maxFramesPerSecond * BURST_SECONDS);
    if (!client.bucket.take()) {
      return roster.close(
        client,
        CloseCode.tooManyFrames,
        `The limit is ${maxFramesPerSecond} frames a second.`,
      );
    }
    if (typeof data === "string" && (data.length > maxFrameBytes || !fitsBytes(data, maxFrameBytes))) {
      return roster.close(client, CloseCode.frameTooLarge, `The limit is ${maxFrameBytes} bytes a frame.`);
    }
    const frame = parseClientFrame(data);
    if (typeof frame === "string") return roster.close(client, CloseCode.malformed, frame);
    if (this.#closeIfFlooded(client)) return;
    client.state.heardAt = Date.now();
    const chars = (data as string).length;
    if (!client.turn && frame.type !== "auth") return void this.#carryOut(client, frame, chars);
    const turn = this.#queue(client, client.turn, chars, () => this.#carryOut(client, frame, chars));
    client.turn = turn;
    await turn;
    if (client.turn === turn) client.turn = undefined;
  }

  /** Runs a frame's `work` after `earlier`, or closes a socket that has too much waiting. */
  async #queue(
    client: Client,
    earlier: Promise<void> | undefined,
    chars: number,
    work: () => Promise<void> | undefined,
  ): Promise<void> {
    if (client.queuedFrames >= MAX_QUEUED_FRAMES || client.queuedChars + chars > MAX_QUEUED_CHARS) {
      const reason = `The limit is ${MAX_QUEUED_FRAMES} requests waiting at once, of 1 MiB in all.`;
      return this.#context.roster.close(client, CloseCode.tooManyFrames, reason);
    }
    client.queuedFrames++;
    client.queuedChars += chars;
    await earlier;
    if (!client.closed) await work();
    client.queuedFrames--;
    client.queuedChars -= chars;
  }

  /** Replies are never dropped, so they would pile up without bound for a client that asks and does not read. */
  #closeIfFlooded(client: Client): boolean {
    const { roster, fanOut, settings } = this.#context;
    const flooded = roster.measure(client) > FLOODED * settings.maxBufferedBytes;
    if (flooded) fanOut.closeSlow(client);
    return flooded;
  }

  #carryOut(client: Client, frame: ClientFrame, chars: number): Promise<void> | undefined {
    const { subscriptions } = this.#context;
    if (frame.type === "auth") return this.#authenticate(client, frame.id, frame.token);
    if (frame.type === "subscribe") subscriptions.subscribe(client, frame.id, frame.topics);
    else if (frame.type === "unsubscribe") {
      subscriptions.unsubscribe(client, frame.topics);
      client.send({ type: "unsubscribed", id: frame.id, topics: frame.topics });
    } else {
      client.save();
      client.reads = this.#queue(client, client.reads, chars, () => this.#read(client, frame));
    }
    return undefined;
  }

  async #authenticate(client: Client, id: number | undefined, token: string | null): Promise<void> {
    const { subscriptions, roster } = this.#context;
    const rights =
      token === null
        ? { grants: [], expiresAt: undefined, rejected: undefined }
        : await this.#rightsOf(client, token);
    if (rights instanceof HeraldError) {
      client.state.rejected = true;
      roster.update(client);
      return client.send({ type: "error", id, code: rights.code, message: rights.message });
    }
    Object.assign(client.state, rights);
    subscriptions.review(client);
    client.send({ type: "authorized", id, expiresInMs: rights.expiresAt && rights.expiresAt - Date.now() });
  }

  /** An error from here is fit for a client to see. */
  async #rightsOf(client: Client, token: string): Promise<Rights | HeraldError> {
    const unchecked = new HeraldError("CONNECTION_FAILED", "The token could not be checked. Try again.");
    const invalid = new HeraldError(
      "UNAUTHORIZED",
      "The token is not valid or has expired. Send a fresh one.",
    );
    try {
      const checking = this.#context.authorize(token.trim());
      if (!(await settlesWithin(checking, AUTHORIZE_MS))) return unchecked;
      const grant = await checking;
      if (!grant) return invalid;
      if (typeof grant.expiresAt !== "number") throw new Error("its grant has no expiresAt");
      if (!(grant.expiresAt > Date.now())) return invalid;
      const expiresAt = Number.isFinite(grant.expiresAt) ? grant.expiresAt : undefined;
      const rights = { grants: parseTopicList(grant.channels), expiresAt, rejected: undefined };
      if (client.sizeWith(rights) <= MAX_STATE_BYTES) return rights;
      return new HeraldError(
        "LIMIT_EXCEEDED",
        `A socket holds ${MAX_STATE_BYTES} bytes of names and grants. Grant a pattern instead.`,
      );
    } catch (error) {
      console.warn(
        `pgherald: a token was refused: ${JSON.stringify(messageOf(error).replaceAll(token.trim() || "\0", "<token>"))}`,
      );
      return error instanceof HeraldError && error.code === "CONNECTION_FAILED" ? unchecked : invalid;
    }
  }

  async #read(client: Client, frame: ReadFrame): Promise<void> {
    const { roster, fanOut, settings, ask } = this.#context;
    // Replies are paced, so that a client which asks for page after page never runs out of frames.
    const waitMs = client.bucket?.msUntil((settings.maxFramesPerSecond * BURST_SECONDS) / 2);
    if (waitMs) await sleep(waitMs);
    const asked = frame.type === "read" ? distinct(frame.topics) : [frame.channel];
    const holds = (topic: Topic): boolean => !!roster.holders(topic)?.has(client);
    client.leaving ??= new AbortController();
    while (!client.closed) {
      const topics = asked.filter(holds);
      const live = fanOut.cursor;
      const answer = topics.length ? await ask(toQuestion(frame, topics), client.leaving.signal) : {};
      if (client.deadline <= Date.now()) return roster.expire(client);
      // Its rights may have shrunk while it waited.
      if (!topics.every(holds)) continue;
      if (answer.failed)
        return roster.close(client, CloseCode.restart, "The past could not be read. Connect again.");
      if (this.#closeIfFlooded(client)) return;
      const answered = new Set(topics);
      const unheld = asked.filter((topic) => !answered.has(topic));
      return client.send(toReply(frame, answer, unheld, live));
    }
  }
}

function toQuestion(frame: ReadFrame, topics: Topic[]): Question {
  if (frame.type === "beforeLast") return { type: "beforeLast", channel: frame.channel };
  const limit = Math.min(frame.limit ?? MAX_PAGE_ENTRIES, MAX_PAGE_ENTRIES);
  return { type: "read", topics, after: frame.after.slice(0, MAX_CURSOR_CHARS), limit };
}

/** `live` is where the live stream stood when the question was asked. */
function toReply(
  frame: ReadFrame,
  { page, cursor }: Answer,
  unheld: Topic[],
  live: string | undefined,
): ServerFrame {
  const { id } = frame;
  if (frame.type === "beforeLast") return { type: "position", id, cursor };
  const gap: Entry[] = unheld.length ? [{ type: "gap", reason: "expired", topics: unheld }] : [];
  if (!page) return { type: "page", id, events: gap, cursor: live ?? frame.after, more: false };
  // The answer may be to an equal question that was asked earlier, and so end before the live stream did.
  const more = page.more || (page.cursor !== live && isAtOrBefore(page.cursor, live));
  return { type: "page", id, events: [...gap, ...page.entries], cursor: page.cursor, more };
}
