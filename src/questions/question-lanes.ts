// Gives each kind of question a queue of its own on one link, so that a crowd asking one kind holds up no other.

import { TokenBucket } from "../core/async/token-bucket.ts";
import { type Answer, isAboutPast, type Question } from "../protocol/bridge-frames.ts";
import { type AskOptions, QuestionQueue, type QuestionRefusal, type SendQuestion } from "./question-queue.ts";

/** The questions about the past share a lane. Every other type has its own. */
type Lane = "past" | Exclude<Question["type"], "read" | "beforeLast">;

interface LaneLimits {
  readonly maxOutstanding: number;
  /** Default: no limit. */
  readonly perSecond?: number;
}

/** The limits for questions that go to Postgres, which keep any number of clients from swamping it. */
export function databaseLimits(settings: { readonly logReadsPerSecond: number }): (lane: Lane) => LaneLimits {
  const limits: Record<Lane, LaneLimits> = {
    past: { maxOutstanding: 4, perSecond: settings.logReadsPerSecond },
    // Every visitor loads rows, where only one that has been away for long reads the log.
    rows: { maxOutstanding: 4, perSecond: 4 * settings.logReadsPerSecond },
    allowed: { maxOutstanding: 4, perSecond: 100 },
  };
  return (lane) => limits[lane] ?? { maxOutstanding: 1 };
}

export class QuestionLanes {
  readonly #limitsOf: (lane: Lane) => LaneLimits;
  readonly #queues = new Map<Lane, QuestionQueue>();
  #link: [send: SendQuestion | undefined, refusal: QuestionRefusal | undefined] = [undefined, undefined];
  #lastId = 0;

  constructor(limitsOf: (lane: Lane) => LaneLimits) {
    this.#limitsOf = limitsOf;
  }

  /** How many askers have no answer yet. */
  get waiting(): number {
    return [...this.#queues.values()].reduce((sum, queue) => sum + queue.waiting, 0);
  }

  /** How many questions of one lane have been sent. */
  sent(lane: Lane): number {
    return this.#queues.get(lane)?.sent ?? 0;
  }

  /** Waits for as long as there is no link. */
  ask(question: Question, options: AskOptions): Promise<Answer> {
    const lane = isAboutPast(question) ? "past" : (question as { type: Lane }).type;
    let queue = this.#queues.get(lane);
    if (!queue) {
      const { maxOutstanding, perSecond } = this.#limitsOf(lane);
      const rate = perSecond ? new TokenBucket(perSecond, perSecond) : undefined;
      queue = new QuestionQueue(maxOutstanding, rate, () => ++this.#lastId);
      queue.connect(...this.#link);
      this.#queues.set(lane, queue);
    }
    return queue.ask(question, options);
  }

  answer(id: number, answer: Answer): void {
    for (const queue of this.#queues.values()) queue.answer(id, answer);
  }

  /** Takes the new link, or none. What the old one left unanswered is asked again. */
  connect(send: SendQuestion | undefined, refusal?: QuestionRefusal): void {
    this.#link = [send, refusal];
    for (const queue of this.#queues.values()) queue.connect(send, refusal);
  }
}
