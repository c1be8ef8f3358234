// What a fault is: a strike on one target, aimed at a running system.
import { sleep } from "../../src/core/async/time.ts";
import { type Listener, laggards } from "./listeners.ts";
import type { System } from "./system.ts";

export interface Strike {
  /** Two faults on one target take turns. */
  readonly target: string;
  /** Does the damage, and resolves when it has been undone. The system must then recover by itself. */
  run(holdMs: number): Promise<void>;
}

/** `pick` is a number from the seed, which chooses among targets and variants. */
export type Aim = (system: System, pick: number) => Strike;

export const choose = <Item>(items: readonly Item[], pick: number): Item =>
  items[pick % items.length] as Item;

/** A strike that does `damage`, waits, and does `repair`. */
export const held = (target: string, damage: () => unknown, repair: () => unknown): Strike => ({
  target,
  async run(holdMs) {
    await damage();
    await sleep(holdMs);
    await repair();
  },
});

/** Waits up to `patienceMs` for each listener to get a message that is written from now on, and gives those that did not. */
export function awaitFreshMessages(
  { writers, listeners }: System,
  patienceMs: number,
  among: readonly Listener[] = listeners,
): Promise<readonly Listener[]> {
  const now = performance.now();
  return laggards(among, ({ last }) => last?.type === "message" && writers.sentAt(last.id) > now, patienceMs);
}
