// Replays the cluster's channel for returning clients. Those of a server that has stopped all start at the same
// place, so they share one reading of the log.
import type { Link } from "./link.ts";
import type { ServerMessage } from "./messages.ts";
import { type Place, type Repeats, Stream } from "./stream.ts";

/** Takes each message, and returns true once it needs no bundle after the present one. */
export type Visit = (message: ServerMessage, offset: string) => boolean;

interface Reader {
  readonly visit: Visit;
  readonly signal: AbortSignal;
  isDone: boolean;
  resolve(repeats: Repeats | undefined): void;
  reject(error: unknown): void;
}

export class SharedReplays {
  readonly #link: Link;
  /** For each start from which a replay is running, the readers that wait for the next one. */
  readonly #waiting = new Map<string, Reader[]>();

  constructor(link: Link) {
    this.#link = link;
  }

  /** Gives what the stream knew when `visit` was done, or nothing if a gap came first or `signal` aborted. */
  read(start: Place, repeats: Repeats, visit: Visit, signal: AbortSignal): Promise<Repeats | undefined> {
    return new Promise((resolve, reject) => {
      const key = JSON.stringify([start, repeats]);
      const reader: Reader = { visit, signal, isDone: false, resolve, reject };
      const waiting = this.#waiting.get(key);
      if (waiting) waiting.push(reader);
      else void this.#serve(key, [reader], start, repeats);
    });
  }

  async #serve(key: string, waiting: Reader[], start: Place, repeats: Repeats): Promise<void> {
    this.#waiting.set(key, waiting);
    while (waiting.length) {
      const readers = new Set(waiting.splice(0));
      try {
        await this.#replay(readers, start, repeats);
        for (const { resolve } of readers) resolve(undefined);
      } catch (error) {
        for (const { reject } of readers) reject(error);
      }
    }
    this.#waiting.delete(key);
  }

  /** Takes each reader out of `readers` when it has been answered. */
  async #replay(readers: Set<Reader>, start: Place, repeats: Repeats): Promise<void> {
    let hasGap = false;
    const message = (each: ServerMessage, offset: string): void => {
      for (const reader of readers) if (reader.visit(each, offset)) reader.isDone = true;
    };
    const gap = (): void => {
      hasGap = true;
    };
    const stream = new Stream({ message, gap }, start, repeats);
    for await (const event of await this.#link.listen(this.#link.channel, start.after)) {
      stream.read(event);
      if (hasGap) return;
      for (const reader of readers) {
        if (!reader.isDone && !reader.signal.aborted) continue;
        reader.resolve(reader.isDone ? stream.repeats : undefined);
        readers.delete(reader);
      }
      if (!readers.size) return;
    }
  }
}
