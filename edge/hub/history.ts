// Answers questions about the past from the ring, the log or with a gap, and passes all others on to the source.
import { compareCursors } from "../../src/core/cursor.ts";
import type { Asking } from "../../src/core/driver.ts";
import {
  type Answer,
  type Hello,
  type HubFrame,
  isAboutPast,
  type Question,
  refusal,
} from "../../src/protocol/bridge-frames.ts";
import { type Ask, sharingEqual } from "../../src/questions/equal-questions.ts";
import { QuestionLink } from "../../src/questions/question-link.ts";
import { ReadBatches } from "../../src/questions/read-batches.ts";
import type { HubSettings } from "../settings.ts";
import type { Stream } from "./stream.ts";

/** What feeds the Hub: a bridge's socket, or in direct mode a relay in the same object. */
export interface Source {
  readonly hello: Hello;
  send(frame: HubFrame): void;
  close(code: number, reason: string): void;
}

/** Twice as many as the source has connections, so that none of those waits for the link. */
const OPEN_QUESTIONS = 8;

export class History {
  /** The questions that go to Postgres, through the source. */
  readonly questions = new QuestionLink(OPEN_QUESTIONS);
  readonly logReads: ReadBatches;
  /** How many reads it has answered, from the ring or the log. */
  reads = 0;
  readonly #stream: Stream;
  readonly #askSource: Ask;
  readonly #isUp: () => boolean;

  constructor(stream: Stream, settings: HubSettings, isUp: () => boolean) {
    this.#isUp = isUp;
    this.#stream = stream;
    this.logReads = new ReadBatches(settings.logReadsPerSecond, (question, asking) =>
      this.questions.ask(question, asking),
    );
    this.#askSource = sharingEqual(this.logReads.ask);
  }

  /** Sends questions to `source` from here on. An older source is never sent one that it does not know. */
  connect(source: Source | undefined): void {
    this.logReads.gathers = !!source?.hello.answers?.includes("reads");
    this.questions.connect(source?.send, (question) =>
      source?.hello.answers?.includes(question.type) || isAboutPast(question)
        ? undefined
        : refusal("UNSUPPORTED", "The bridge is older than the Worker. Upgrade pgherald on the bridge."),
    );
  }

  /** Whether `cursor` may name messages that a crash took, and that the bridge has yet to send again. */
  mayReturn(cursor: string | undefined): boolean {
    const { head, durable } = this.#stream.progress;
    return !durable && !this.#isUp() && compareCursors(cursor, head) === "after";
  }

  /** The source is asked if only Postgres can say. */
  async answer(question: Question, asking: Asking): Promise<Answer> {
    if (!isAboutPast(question)) return this.#askSource(question, asking);
    const { head, durable } = this.#stream.progress;
    // A Hub that was just reset, or has just crashed, does not know its place yet. The asker tries again.
    if (!head || (question.type === "read" && this.mayReturn(question.after))) return { failed: true };
    if (question.type === "beforeLast") {
      return durable
        ? this.#askSource(question, asking)
        : { cursor: this.#stream.beforeLast(question.channel) };
    }
    this.reads++;
    const page = durable ? this.#stream.read(question) : this.#stream.readOrGap(question);
    return page ? { page } : this.#askSource(question, asking);
  }
}
