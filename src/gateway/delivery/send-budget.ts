// Bounds the memory that all of a gateway's sockets take together, by making senders wait for the network.
import { sleep } from "../../core/async/time.ts";
import type { Session } from "../sessions/session.ts";
import type { SessionTable } from "../sessions/session-table.ts";
import { MiB } from "../settings.ts";

/** Above this many unread bytes in all, a gateway is crowded, and each socket is allowed only a part of its limit. */
const CROWDED_BYTES = 48 * MiB;
/** Above this many, nothing more is sent until the network has taken some. */
const MAX_UNREAD_BYTES = 64 * MiB;
/** Large replies may take this much, so that clients who ask and never read leave room for the stream and small replies. */
const MAX_PAGES_BYTES = 32 * MiB;
/** How long the gateway may stay full before the sockets that fill it are given up. */
const STALL_MS = 5_000;
const POLL_MS = 10;

interface SendBudgetListener {
  /** The session holds so much that the others cannot be served. */
  evict(session: Session): void;
  /** Closing sockets has not freed their bytes, and only the host can. */
  exhausted(): void;
}

export class SendBudget {
  readonly #sessions: SessionTable;
  readonly #listener: SendBudgetListener;
  #waiting: Promise<void> | undefined;
  #waitingForPages: Promise<void> | undefined;

  constructor(sessions: SessionTable, listener: SendBudgetListener) {
    this.#sessions = sessions;
    this.#listener = listener;
  }

  get isCrowded(): boolean {
    return this.#sessions.bufferedBytes > CROWDED_BYTES;
  }

  get hasRoom(): boolean {
    return this.#sessions.bufferedBytes < MAX_UNREAD_BYTES;
  }

  /** Whether a large reply may be sent. Closed sockets are left to the bound on all bytes, since no wait frees theirs. */
  hasRoomForPage(): boolean {
    const sessions = this.#sessions;
    if (sessions.bufferedBytes < MAX_PAGES_BYTES) return true;
    sessions.measureAll();
    let bytes = 0;
    for (const { buffered } of sessions.all()) bytes += buffered;
    return bytes < MAX_PAGES_BYTES;
  }

  /** Resolves when there is such room. Sockets that take nothing for a long time are given up to make it. */
  untilRoomForPage(): Promise<void> {
    this.#waitingForPages ??= this.#waitForPages();
    return this.#waitingForPages;
  }

  /** The total is a sum of each socket's last measurement. This renews it, if it is large enough to matter. */
  refresh(): void {
    if (this.isCrowded) this.#sessions.measureAll();
  }

  /** Resolves when there is room, which another waiter may use up first. */
  untilRoom(): Promise<void> {
    this.#waiting ??= this.#wait();
    return this.#waiting;
  }

  async #wait(): Promise<void> {
    for (let waitedMs = POLL_MS; ; waitedMs += POLL_MS) {
      await sleep(POLL_MS);
      this.refresh();
      if (!this.hasRoom && waitedMs % STALL_MS === 0) this.#makeRoom();
      if (this.hasRoom) break;
    }
    this.#waiting = undefined;
  }

  async #waitForPages(): Promise<void> {
    do {
      await sleep(POLL_MS);
      const holders = new Map(this.#sessions.withUnreadBytes().map((session) => [session, session.buffered]));
      for (let waitedMs = 0; waitedMs < STALL_MS && holders.size; waitedMs += POLL_MS) {
        await sleep(POLL_MS);
        if (this.hasRoomForPage()) holders.clear();
        for (const [session, bytes] of holders) if (session.buffered < bytes) holders.delete(session);
      }
      for (const session of holders.keys()) this.#giveUp(session);
    } while (!this.hasRoomForPage());
    this.#waitingForPages = undefined;
  }

  #giveUp(session: Session): void {
    if (!session.closed) this.#listener.evict(session);
    session.socket.terminate?.();
    this.#sessions.measure(session);
  }

  /** No socket has taken enough for a long time, so every one that holds bytes is given up. */
  #makeRoom(): void {
    for (const session of this.#sessions.withUnreadBytes()) this.#giveUp(session);
    if (!this.hasRoom) this.#listener.exhausted();
  }
}
