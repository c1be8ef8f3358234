// Writes a gateway's members to Postgres under its one lease: a batch at a time, with only the newest word on each.
import { backoffMs, sleep } from "../../core/async/time.ts";
import type { Answer } from "../../protocol/bridge-frames.ts";
import type { MemberChange, MemberOutcome } from "../../protocol/rooms.ts";
import type { GatewayHost } from "../host.ts";
import type { GatewayState } from "../state.ts";

/** Hears what became of a change, or of a later one that took its place. */
export type Written = (outcome: MemberOutcome | NonNullable<Answer["refused"]>) => void;

interface MemberWritesContext {
  readonly host: GatewayHost;
  readonly state: GatewayState;
  readonly leaseMs: number;
  /** The gateway's members, by id. */
  readonly members: ReadonlyMap<string, unknown>;
}

interface Pending {
  readonly change: MemberChange;
  readonly waiters: Written[];
}

const BATCH_CHANGES = 500;
const BATCH_CHARS = 256 * 1024;
/** The pause after each write, in which the next one's changes collect. */
const GATHER_MS = 20;
const MIN_RETRY_MS = 100;
const MAX_RETRY_MS = 2_000;

export class MemberWrites {
  isWriting = false;
  readonly #context: MemberWritesContext;
  readonly #closing = new AbortController();
  /** By the member's id. */
  readonly #pending = new Map<string, Pending>();
  #isRenewalDue = false;
  #number = 0;

  constructor(context: MemberWritesContext) {
    this.#context = context;
  }

  write(change: MemberChange, written?: Written): void {
    this.#add({ change, waiters: written ? [written] : [] });
    void this.#run();
  }

  /** Renews the lease, and names all members, which corrects whatever a restore or a crash has left under it. */
  renew(): void {
    this.#isRenewalDue = true;
    void this.#run();
  }

  /** The members stay until the lease lapses, which gives their clients time to reach another gateway. */
  close(): void {
    this.#closing.abort();
  }

  #add(given: Pending): void {
    const known = this.#pending.get(given.change.id);
    const [older, newer] = known && known.change.turn > given.change.turn ? [given, known] : [known, given];
    const state = newer.change.gone ? undefined : (newer.change.state ?? older?.change.state);
    this.#pending.set(given.change.id, {
      change: { ...newer.change, state },
      waiters: [...(older?.waiters ?? []), ...newer.waiters],
    });
  }

  async #run(): Promise<void> {
    if (this.isWriting) return;
    const { signal } = this.#closing;
    this.isWriting = true;
    for (let failures = 0; (this.#pending.size || this.#isRenewalDue) && !signal.aborted; ) {
      failures = (await this.#writeBatch()) ? 0 : failures + 1;
      await sleep(failures ? backoffMs(failures, MIN_RETRY_MS, MAX_RETRY_MS) : GATHER_MS, signal);
    }
    this.isWriting = false;
    const { state, members } = this.#context;
    state.lease = state.lease && members.size ? { ...state.lease, members: members.size } : undefined;
  }

  /** Resolves false if the batch must be tried again. */
  async #writeBatch(): Promise<boolean> {
    const { host, state, leaseMs, members } = this.#context;
    const batch = this.#takeBatch();
    const present = this.#isRenewalDue ? [...members.keys()] : undefined;
    this.#isRenewalDue = false;
    if (!state.lease) {
      state.lease = { name: crypto.randomUUID() };
      host.onLease?.();
    }
    // It follows the clock, so that a gateway which takes the lease over seldom has to be told where it stands.
    this.#number = Math.max(this.#number + 1, Date.now());
    const changes = batch.map(({ change }) => change);
    const {
      outcomes,
      refused,
      latest = 0,
    } = await host.upstream.ask(
      { type: "members", lease: state.lease.name, number: this.#number, leaseMs, changes, present },
      this.#closing.signal,
    );
    if (outcomes || refused) {
      for (const [index, { waiters }] of batch.entries())
        for (const written of waiters) written(refused ?? outcomes?.[index] ?? null);
      return true;
    }
    this.#number = Math.max(this.#number, latest);
    const later = [...this.#pending.values()];
    this.#pending.clear();
    for (const pending of [...batch, ...later]) this.#add(pending);
    this.#isRenewalDue ||= !!present;
    return false;
  }

  #takeBatch(): Pending[] {
    const batch: Pending[] = [];
    let chars = 0;
    for (const [id, pending] of this.#pending) {
      if (batch.length >= BATCH_CHANGES || chars >= BATCH_CHARS) break;
      this.#pending.delete(id);
      batch.push(pending);
      chars += pending.change.state?.length ?? 0;
    }
    return batch;
  }
}
