// A load that meets a lock, or needs more time than it was given, gives its slot back. Its asker waits here, holding none.
import { after, type Timer } from "../core/async/time.ts";
import type { Answer } from "../protocol/bridge-frames.ts";

/** Thrown in place of the error of a statement that is to be tried again. */
export class Postponed extends Error {
  /** What an asker is to be told. */
  readonly answer: Answer;

  constructor(postponed: "locked" | "long", template: string, cause: unknown) {
    super(postponed === "locked" ? "A table is locked." : "A load needs more time.", { cause });
    this.answer = { failed: true, postponed, template };
  }
}

/** Those who wait for one table, each by the function that wakes it. */
interface Line {
  readonly waiting: Set<() => void>;
  pauseMs: number;
  timer?: Timer | undefined;
}

/** The pause between two tries at a locked table doubles from the first of these to the second. */
const MIN_PAUSE_MS = 25;
const MAX_PAUSE_MS = 400;
/** After this long the asker is told that its load has failed, and decides whether to ask again. */
const MAX_WAIT_MS = 30_000;

/** However many wait for one table, they try it one at a time, and all go on once one of them has got through. */
export class Postponements {
  readonly #lines = new Map<string, Line>();

  /** Repeats `ask` while its answer is postponed. `long` says that an earlier try ran out of time. */
  async waitOut(signal: AbortSignal, ask: (long: boolean) => Promise<Answer>): Promise<Answer> {
    const deadline = Date.now() + MAX_WAIT_MS;
    let long = false;
    let lockedTable: string | undefined;
    for (;;) {
      const answer = await ask(long);
      if (signal.aborted) return answer;
      if (answer.postponed === "locked") {
        lockedTable = answer.template ?? "";
        await this.#waitInLine(lockedTable, deadline - Date.now(), signal);
        if (signal.aborted || Date.now() >= deadline) return answer;
        continue;
      }
      if (lockedTable !== undefined && (!answer.failed || answer.postponed))
        for (const wake of this.#lines.get(lockedTable)?.waiting ?? []) wake();
      if (answer.postponed !== "long" || long) return answer;
      long = true;
    }
  }

  #waitInLine(table: string, ms: number, signal: AbortSignal): Promise<void> {
    const line = this.#lines.get(table) ?? { waiting: new Set(), pauseMs: MIN_PAUSE_MS };
    this.#lines.set(table, line);
    return new Promise((resolve) => {
      const wake = (): void => {
        clearTimeout(timer);
        signal.removeEventListener("abort", leave);
        line.waiting.delete(wake);
        resolve();
      };
      const leave = (): void => {
        wake();
        if (line.waiting.size) return;
        clearTimeout(line.timer);
        this.#lines.delete(table);
      };
      const timer = after(Math.max(ms, 0), leave);
      signal.addEventListener("abort", leave);
      line.waiting.add(wake);
      if (!line.timer) this.#wakeFirstLater(table, line);
    });
  }

  /** The line outlives its last try by a pause, so that a lone asker who comes back finds the pause that it had reached. */
  #wakeFirstLater(table: string, line: Line): void {
    line.timer = after(line.pauseMs, () => {
      const [wake] = line.waiting;
      if (!wake) return void this.#lines.delete(table);
      line.pauseMs = Math.min(2 * line.pauseMs, MAX_PAUSE_MS);
      this.#wakeFirstLater(table, line);
      wake();
    });
  }
}
