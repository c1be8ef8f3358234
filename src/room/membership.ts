// One client's membership of one room. It says what its member is until the room's rows show it, whatever has
// happened in between: a new socket, a lapsed lease or a restore.
import type { GatewaySocket, SocketEvent } from "../client/socket.ts";
import { throwIfAborted } from "../core/async/abort.ts";
import { settlesWithin, sleep } from "../core/async/time.ts";
import { Wakeup } from "../core/async/wakeup.ts";
import type { Dispatcher } from "../core/dispatch/dispatcher.ts";
import { closedError, HeraldError } from "../core/errors.ts";
import type { LiveRows } from "../live/live-rows.ts";
import { writeState } from "../protocol/rooms.ts";
import { liveMembers, type Member, turnOf } from "./members.ts";
import { withRoomSocket } from "./room-socket.ts";
import { SignalInbox } from "./signal-inbox.ts";

/** Updates that come closer together than this are merged. */
const UPDATE_MS = 100;
/** The pause after the gateway has said that updates come too fast, as they can from many rooms at once. */
const SLOW_DOWN_MS = 1_000;
/** How long the rows may lack what the gateway has confirmed, before it is said again. */
const SAY_AGAIN_MS = 3_000;
/** How long leaving waits for Postgres. */
const LEAVE_MS = 2_000;

/** Somebody who waits until the rows show the state of this version, or a later one. */
interface Waiter {
  readonly version: number;
  resolve(): void;
  reject(error: unknown): void;
}

export type MembershipListener = (event: "change" | "status" | "signal", value?: unknown) => void;

const page = globalThis as Partial<EventTarget>;

/** React Native has no `crypto` unless the application adds it. */
function newKey(): string {
  const words =
    globalThis.crypto?.getRandomValues(new Uint32Array(4)) ??
    [0, 0, 0, 0].map(() => Math.floor(Math.random() * 2 ** 32));
  return [...words].map((word) => word.toString(16).padStart(8, "0")).join("");
}

export class Membership {
  readonly listeners = new Set<MembershipListener>();
  /** Set once they have loaded. */
  rows: LiveRows<Member> | undefined;
  id = "";
  error: HeraldError | undefined;
  readonly #client: Dispatcher;
  readonly #room: string;
  /** Known only to this client and its gateways. The member's id is a digest of it. */
  readonly #key = newKey();
  readonly #closing = new AbortController();
  readonly #due = new Wakeup();
  readonly #inbox: SignalInbox;
  #waiters: Waiter[] = [];
  #wanted = { state: {}, version: 0 };
  /** What the gateway has last confirmed, and the turn that the member's row has once it shows that. */
  #confirmed = { state: {}, version: -1, turn: 0 };
  #turn = 0;
  /** The socket that has last been told of the member, while it lasts. */
  #socket: GatewaySocket | undefined;
  #isShown = false;
  #isPageHidden = false;

  constructor(client: Dispatcher, room: string) {
    this.#client = client;
    this.#room = room;
    this.#inbox = new SignalInbox(
      (id) => this.rows?.get({ id }),
      (signal) => this.#emit("signal", signal),
    );
    this.#watchPage("addEventListener");
    // A client that is closed ends its rooms as it ends its rows, with no error.
    this.#run().catch((error) => this.close(error?.code === "CLOSED" ? undefined : error));
  }

  get isClosed(): boolean {
    return this.#closing.signal.aborted;
  }

  /** Merges `change` into the state, or throws and leaves the state as it was. */
  update(change: object): Promise<void> {
    if (this.isClosed) throw this.error ?? closedError();
    writeState(change);
    const state = JSON.parse(writeState({ ...this.#wanted.state, ...change }));
    const isSame = JSON.stringify(state) === JSON.stringify(this.#wanted.state);
    const version = this.#wanted.version + Number(!isSame);
    this.#wanted = { state, version };
    if (!isSame) this.#due.wake();
    return new Promise((resolve, reject) => {
      this.#waiters.push({ version, resolve, reject });
      this.#check();
    });
  }

  /** `data` is JSON text. It is dropped while there is no socket. */
  send(data: string): void {
    this.#socket?.send(`{"type":"signal","room":${JSON.stringify(this.#room)},"data":${data}}`);
  }

  /** Without an error, those who still wait for an update have nothing left to wait for, and are resolved. */
  async close(error?: HeraldError): Promise<void> {
    if (this.isClosed) return;
    this.error = error;
    this.#closing.abort(error ?? closedError());
    this.#watchPage("removeEventListener");
    const leaving = this.#socket?.request({ type: "leave", room: this.#room });
    this.#setSocket(undefined);
    for (const { resolve, reject } of this.#waiters.splice(0)) error ? reject(error) : resolve();
    this.#emit("status", "closed");
    if (leaving) await settlesWithin(leaving, LEAVE_MS);
  }

  async #run(): Promise<void> {
    const client = this.#client;
    const { signal } = this.#closing;
    const loading = liveMembers(client, this.#room, { signal });
    loading.catch(() => {});
    // An older gateway refuses the channel too, but in words that do not help.
    await withRoomSocket(client, signal, async () => {});
    const rows = await loading;
    this.rows = rows;
    rows.on("change", () => {
      this.#check();
      this.#emit("change");
      this.#inbox.release();
    });
    rows.on("status", (status) => {
      if (status === "closed") return this.close(rows.error);
      this.#check();
      this.#emit("status", status);
    });
    if (rows.status === "closed") throw rows.error ?? closedError();

    for (let confirmedAt = 0; !signal.aborted; ) {
      const waitMs = this.#isShown ? Infinity : confirmedAt + SAY_AGAIN_MS - performance.now();
      const isDue = !this.#socket || this.#confirmed.version < this.#wanted.version || waitMs <= 0;
      if (this.#isPageHidden) await this.#due.wait(Infinity, signal);
      else if (!isDue) await this.#due.wait(waitMs, signal);
      else {
        await sleep(await this.#say(), signal);
        confirmedAt = performance.now();
      }
    }
  }

  /** Tells the gateway the whole state, and gives the pause before the next time. */
  async #say(): Promise<number> {
    const { signal } = this.#closing;
    let said = this.#wanted;
    let isUpdate = false;
    try {
      const { member, turn } = await withRoomSocket(this.#client, signal, (socket) => {
        throwIfAborted(signal);
        said = this.#wanted;
        isUpdate = socket === this.#socket && this.#isShown;
        this.#setSocket(socket);
        const [room, key] = [this.#room, this.#key];
        return socket.request<"joined">({ type: "join", room, key, turn: ++this.#turn, state: said.state });
      });
      this.id = member;
      this.#confirmed = { ...said, turn };
    } catch (error) {
      const { code } = error as HeraldError;
      if (code === "LIMIT_EXCEEDED" && isUpdate) return SLOW_DOWN_MS;
      if (code !== "INVALID_PAYLOAD" || said.version <= this.#confirmed.version || !this.id) throw error;
      // Later updates were merged into the state that Postgres cannot store, so they fail with it.
      const { state, version } = this.#confirmed;
      this.#wanted = { state, version: this.#wanted.version + 1 };
      for (const waiter of this.#waiters) if (waiter.version > version) waiter.reject(error);
    }
    this.#check();
    this.#inbox.release();
    return UPDATE_MS;
  }

  #check(): void {
    const { version, turn } = this.#confirmed;
    this.#isShown = turnOf(this.rows?.get({ id: this.id })) >= turn;
    if (!this.#isShown) {
      this.#due.wake();
      return;
    }
    for (const waiter of this.#waiters) if (waiter.version <= version) waiter.resolve();
    this.#waiters = this.#waiters.filter((waiter) => waiter.version > version);
  }

  #setSocket(socket: GatewaySocket | undefined): void {
    this.#socket?.listeners.delete(this.#hear);
    this.#socket = socket;
    socket?.listeners.add(this.#hear);
  }

  readonly #hear = (event: SocketEvent): void => {
    if (event.type === "signals" && event.room === this.#room) {
      for (const [from, data] of event.signals) if (from !== this.id) this.#inbox.take(from, data);
    } else if (event.type === "error" && event.room === this.#room) {
      this.#client.report(new HeraldError(event.code, event.message));
    } else if (event.type === "ending") {
      if ((event.reason as HeraldError | undefined)?.code === "CLOSED") this.#leaveAtOnce();
      this.#setSocket(undefined);
      this.#due.wake();
    }
  };

  /** For a client or a page that is closing, and so has no later turn in which to send. */
  #leaveAtOnce(): void {
    this.#socket?.send(JSON.stringify({ type: "leave", room: this.#room }));
  }

  /** A page that the browser brings back from its history joins again. A tab that is only hidden stays in the room. */
  readonly #onPage = ({ type }: { type: string }): void => {
    this.#isPageHidden = type === "pagehide";
    if (this.#isPageHidden) {
      this.#leaveAtOnce();
      this.#setSocket(undefined);
    }
    this.#due.wake();
  };

  #watchPage(method: "addEventListener" | "removeEventListener"): void {
    for (const type of ["pagehide", "pageshow"]) page[method]?.(type, this.#onPage);
  }

  #emit(...event: Parameters<MembershipListener>): void {
    for (const listener of [...this.listeners]) listener(...event);
  }
}
