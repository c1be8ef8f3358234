// Limits how many channels of live queries one client may open. Each stays open in Postgres after the client has left it.
import type { RowsPage } from "../../core/driver.ts";
import { type Answer, refusal } from "../../protocol/bridge-frames.ts";
import { Templates, UNKNOWN_TABLE } from "../../questions/templates.ts";

/** How long a channel counts after its last load, which is how long Postgres keeps it open by default. */
const COUNTED_MS = 600_000;

export class QueryQuota {
  readonly #limit: number;
  /** Only an answer shows that a channel is a query's, so the first of each query is never refused. */
  readonly #templates = new Templates();
  /** When each channel was last loaded, the oldest first. */
  readonly #loadedAt = new Map<string, number>();

  constructor(limit: number) {
    this.#limit = limit;
  }

  /** The answer for a load that would open one channel too many. */
  refusalOf(channel: string): Answer | undefined {
    for (const [name, at] of this.#loadedAt) {
      if (Date.now() - at < COUNTED_MS) break;
      this.#loadedAt.delete(name);
    }
    if (this.#loadedAt.size < this.#limit || this.#loadedAt.has(channel) || !this.#isQuery(channel))
      return undefined;
    return refusal(
      "LIMIT_EXCEEDED",
      `A socket may load ${this.#limit} channels of live queries in ${COUNTED_MS / 60_000} minutes. Try again later.`,
    );
  }

  count(channel: string, { description }: RowsPage): void {
    if (description?.schema === "herald") this.#templates.learn(description.table);
    if (!this.#isQuery(channel)) return;
    this.#loadedAt.delete(channel);
    this.#loadedAt.set(channel, Date.now());
  }

  #isQuery(channel: string): boolean {
    return this.#templates.of(channel) !== UNKNOWN_TABLE;
  }
}
