// One run: a new system, one seed's faults, a healed end, and the checker's verdict on every listener.
import { messageOf } from "../../src/core/errors.ts";
import { settlesWithin, sleep } from "../../src/core/time.ts";
import { type Committed, check, type Truth } from "./checker.ts";
import { faultsOf } from "./faults.ts";
import { Journal } from "./journal.ts";
import type { Listener, Recorded } from "./listeners.ts";
import { schedule } from "./schedule.ts";
import { assemble, type Layout, type System } from "./system.ts";
import { CHANNELS } from "./writers.ts";

/** How long a system with no fault in it may take to deliver to everyone. */
const HEALING_MS = 60_000;
const MARKER_PATIENCE_MS = 2000;
const VIOLATIONS_SHOWN = 1;

export interface Trial extends Layout {
  readonly seed: number;
  readonly faults: number;
  /** The kinds of fault to use, by name. */
  readonly kinds: string[];
}

export type Counts = Record<string, number>;

export interface Outcome {
  /** Empty when the promise held. */
  readonly failures: string[];
  readonly faults: Counts;
  readonly messages: Counts;
  readonly gaps: Counts;
  readonly journal: string[];
}

export function count(counts: Counts, name: string, amount = 1): void {
  counts[name] = (counts[name] ?? 0) + amount;
}

/** Waits up to `patienceMs` for every listener to be `served`, and gives those that never were. */
async function laggards(
  listeners: Listener[],
  served: (listener: Listener) => boolean,
  patienceMs: number,
): Promise<Listener[]> {
  const deadline = performance.now() + patienceMs;
  let waiting = listeners;
  while (waiting.length > 0 && performance.now() < deadline) {
    await sleep(10);
    waiting = waiting.filter((listener) => !served(listener));
  }
  return waiting;
}

/** With no fault under way, every listener must soon get a message that is written from now on. */
async function awaitRecovery({ writers, listeners }: System, journal: Journal): Promise<void> {
  const now = performance.now();
  const isFresh = ({ last }: Listener): boolean => last?.type === "message" && writers.sentAt(last.id) > now;
  for (const { name } of await laggards(listeners, isFresh, HEALING_MS)) {
    journal.fail(name, `got nothing new in the ${HEALING_MS} ms without a fault after ${journal.stamp(now)}`);
  }
  journal.note("REST", `ends after ${Math.round(performance.now() - now)} ms`);
}

async function injectFaults(system: System, trial: Trial, journal: Journal): Promise<Counts> {
  const counts: Counts = {};
  const kinds = Object.entries(faultsOf(trial)).filter(([name]) => trial.kinds.includes(name));
  const underway = new Map<string, Promise<void>>();
  for (const { kind, pick, holdMs, nextMs, rest } of await schedule(kinds, trial.seed, trial.faults)) {
    const [name, aim] = kind;
    const { target, run } = aim(system, pick);
    await underway.get(target);
    journal.note("FAULT", `${name} (${target}) for ${holdMs} ms`);
    const ended = run(holdMs).then(
      () => {
        count(counts, name);
        journal.note("FAULT", `over: ${name} (${target})`);
      },
      (error) => journal.fail(name, messageOf(error)),
    );
    underway.set(target, ended);
    if (rest) await Promise.all(underway.values()).then(() => awaitRecovery(system, journal));
    else await sleep(nextMs);
    // A listener that is stuck would make every later rest wait its whole time.
    if (journal.failures.length > 0) break;
  }
  await Promise.all(underway.values());
  return counts;
}

/**
 * Commits a marker on every channel until one round of them is the last thing that each listener has seen. A
 * listener that is still reconnecting may rightly miss a round.
 */
async function deliverMarkers({ writers, listeners }: System, journal: Journal): Promise<void> {
  let waiting: Listener[] = [];
  for (const deadline = performance.now() + HEALING_MS; performance.now() < deadline; ) {
    const markers = await writers.mark();
    waiting = await laggards(
      listeners,
      ({ last, channels }) =>
        last?.type === "message" && last.id === markers[CHANNELS.indexOf(channels.at(-1) as string)],
      MARKER_PATIENCE_MS,
    );
    if (waiting.length === 0) return;
  }
  for (const { name } of waiting) journal.fail(name, `no marker came in ${HEALING_MS} ms without a fault`);
}

/** The log's order is the same for everyone, so what one listener saw binds all the others. */
function withWitness(truth: Truth, witness: Listener | undefined, committed: Map<string, Committed>): Truth {
  if (truth.mode === "notify") return truth;
  const ids = witness?.recordings[0]?.events.flatMap((event) => (event.type === "message" ? event.id : []));
  return {
    mode: "durable",
    orders: [...truth.orders, [...new Set(ids)].flatMap((id) => committed.get(id) ?? [])],
  };
}

async function judge(
  { writers, listeners }: System,
  journal: Journal,
): Promise<Pick<Outcome, "messages" | "gaps">> {
  const { truth, committed, inDoubt } = await writers.truth();
  const fullTruth = withWitness(truth, listeners[0], committed);
  const gaps: Counts = {};
  const messages: Counts = {
    committed: committed.size,
    "delivered, over all listeners": 0,
    "commits that got no answer": inDoubt.length,
    "of those, committed after all": inDoubt.filter(Boolean).length,
  };
  const show = (event: Recorded): string =>
    `${journal.stamp(event.at)} ${event.type === "gap" ? `gap ${event.reason}` : `${event.id} ${event.cursor ?? ""}`}`;
  for (const { name, recordings } of listeners) {
    for (const recording of recordings) {
      for (const event of recording.events) {
        if (event.type === "gap") count(gaps, event.reason);
        else count(messages, "delivered, over all listeners");
      }
      const violations = check(recording, fullTruth);
      for (const { kind, index, detail } of violations.slice(0, VIOLATIONS_SHOWN)) {
        const around = recording.events.slice(Math.max(0, index - 2), index + 2).map(show);
        journal.fail(
          name,
          `${kind} (one of ${violations.length}): ${detail}\n    around it: ${around.join(" | ")}`,
        );
      }
    }
  }
  return { messages, gaps };
}

export async function runTrial(trial: Trial): Promise<Outcome> {
  const journal = new Journal();
  await using stack = new AsyncDisposableStack();
  const system = await assemble(trial, stack, journal);
  if (!(await settlesWithin(Promise.all(system.listeners.map((listener) => listener.open())), HEALING_MS))) {
    throw new Error(`The system did not come up:\n${journal.lines.join("\n")}`);
  }
  // Gives every listener a message, and so a cursor, and shows that the system works before any fault.
  await deliverMarkers(system, journal);
  system.writers.start(trial.seed);
  const faults = await injectFaults(system, trial, journal);
  await system.writers.stop();
  await deliverMarkers(system, journal);
  return { faults, ...(await judge(system, journal)), failures: journal.failures, journal: journal.lines };
}
