// Simulated time. It runs one event at a time, each in one process, and lets all promises settle before the next.
import type { Random } from "./random.ts";

/** A computer. Its name and its clock outlast the processes that run on it. */
export interface Machine {
  readonly name: string;
  clockOffsetMs: number;
}

export class Process {
  readonly machine: Machine;
  /** The events of a process that has died never run. */
  alive = true;
  /** Its events wait until then. */
  suspendedUntil = 0;
  /** How many timers, requests and sockets it holds. A Durable Object can hibernate only with none. */
  holds = 0;

  constructor(machine: Machine) {
    this.machine = machine;
  }
}

export interface Event {
  at: number;
  /** Orders the events that are due at the same time. */
  readonly number: number;
  readonly process: Process;
  /** Cleared when the event has run, or is cancelled. */
  run: (() => void) | undefined;
}

/** Each event takes this long, so that no two things happen at the same time. */
const EVENT_MS = 0.001;

/** A seed that needs more events than this is in a loop. */
const MAX_EVENTS = 300_000;

const isEarlier = (a: Event, b: Event): boolean => a.at < b.at || (a.at === b.at && a.number < b.number);

export class Scheduler {
  readonly random: Random;
  now = 0;
  /** The process of the simulation's own script. */
  readonly script = new Process({ name: "script", clockOffsetMs: 0 });
  /** The process whose event is running, and which therefore owns whatever timer or socket is made now. */
  current = this.script;
  events = 0;
  /** A binary heap, with the earliest event first. */
  readonly #heap: Event[] = [];
  #scheduled = 0;

  constructor(random: Random) {
    this.random = random;
  }

  at(at: number, process: Process, run: () => void): Event {
    const event = { at, number: this.#scheduled++, process, run };
    this.#push(event);
    return event;
  }

  /** Runs `work` in `process`, as an event of its own. */
  enter(process: Process, work: () => unknown): void {
    this.at(this.now, process, work);
  }

  /** Runs events until `script` settles. `thrown` hears what an event throws, which would end a real process. */
  run<Result>(script: () => Promise<Result>, thrown: (error: unknown) => void): Promise<Result> {
    return new Promise((resolve, reject) => {
      let isOver = false;
      // A tick that is asked for by a microtask comes only when no microtask is left.
      const settled = Promise.resolve();
      const tick = (): void => process.nextTick(step);
      const step = (): void => {
        if (isOver) return;
        const event = this.#next();
        if (!event || ++this.events > MAX_EVENTS) {
          reject(
            new Error(event ? `It is still busy after ${MAX_EVENTS} events.` : "Nothing is left to run."),
          );
          return;
        }
        const { run } = event;
        event.run = undefined;
        this.now = Math.max(this.now + EVENT_MS, event.at);
        this.current = event.process;
        try {
          run?.();
        } catch (error) {
          thrown(error);
        }
        void settled.then(tick);
      };
      this.enter(this.script, () =>
        script()
          .finally(() => {
            isOver = true;
          })
          .then(resolve, reject),
      );
      step();
    });
  }

  #next(): Event | undefined {
    for (let event = this.#pop(); event; event = this.#pop()) {
      if (!event.run || !event.process.alive) continue;
      if (event.at >= event.process.suspendedUntil) return event;
      event.at = event.process.suspendedUntil;
      this.#push(event);
    }
    return undefined;
  }

  #push(event: Event): void {
    const heap = this.#heap;
    let place = heap.length;
    while (place > 0 && isEarlier(event, heap[(place - 1) >> 1] as Event)) {
      heap[place] = heap[(place - 1) >> 1] as Event;
      place = (place - 1) >> 1;
    }
    heap[place] = event;
  }

  #pop(): Event | undefined {
    const heap = this.#heap;
    const first = heap[0];
    const last = heap.pop();
    if (!last || last === first) return first;
    let place = 0;
    for (let child = 1; child < heap.length; child = 2 * place + 1) {
      if (child + 1 < heap.length && isEarlier(heap[child + 1] as Event, heap[child] as Event)) child++;
      if (!isEarlier(heap[child] as Event, last)) break;
      heap[place] = heap[child] as Event;
      place = child;
    }
    heap[place] = last;
    return first;
  }
}
