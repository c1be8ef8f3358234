// Gathers the reads of the log that wait together into one question, and limits how often the log is read.
import { after, type Timer } from "../core/async/time.ts";
import { TokenBucket } from "../core/async/token-bucket.ts";
import { seqOf } from "../core/cursor.ts";
import type { Asking } from "../core/driver.ts";
import type { Answer, Question } from "../protocol/bridge-frames.ts";
import type { Ask } from "./equal-questions.ts";

type ReadQuestion = Question & { type: "read" };

interface WaitingRead {
  readonly question: ReadQuestion;
  readonly asker: string | undefined;
  /** How many numbers of the log it has to cover. */
  readonly distance: number;
  /** Set while it is part of a batch that has been asked. */
  batch?: Batch | undefined;
  settle(answer: Answer): void;
}

interface Batch {
  readonly reads: Set<WaitingRead>;
  readonly allLeft: AbortController;
}

const MAX_OPEN_BATCHES = 2;
/** A batch ends with the read that takes it past this many topics. */
const BATCH_TOPICS = 1_000;

export class ReadBatches {
  /** How often the log has been read. */
  sent = 0;
  /** Whether the source knows the question `reads`. An older one is asked for one read at a time. */
  gathers = true;
  readonly #ask: Ask;
  readonly #rate: TokenBucket;
  /** Those that have no answer yet, in the order of their arrival. */
  readonly #reads = new Set<WaitingRead>();
  #open = 0;
  #timer: Timer | undefined;

  constructor(perSecond: number, ask: Ask) {
    this.#ask = ask;
    this.#rate = new TokenBucket(perSecond, perSecond);
  }

  /** Passes every other question straight on. */
  readonly ask: Ask = (question, asking) =>
    question.type === "read" ? this.#read(question, asking) : this.#ask(question, asking);

  #read(question: ReadQuestion, { asker, signal }: Asking): Promise<Answer> {
    return new Promise((resolve) => {
      const leave = (): void => {
        read.settle({ failed: true });
        if (read.batch?.reads.delete(read) && !read.batch.reads.size) read.batch.allLeft.abort();
      };
      const read: WaitingRead = {
        question,
        asker,
        distance: seqOf(question.until) - seqOf(question.after),
        settle: (answer) => {
          signal?.removeEventListener("abort", leave);
          this.#reads.delete(read);
          resolve(answer);
        },
      };
      signal?.addEventListener("abort", leave);
      this.#reads.add(read);
      this.#sendBatches();
    });
  }

  #sendBatches(): void {
    while (this.#open < MAX_OPEN_BATCHES && !this.#timer) {
      const waiting = [...this.#reads].filter(({ batch }) => !batch);
      if (!waiting.length) return;
      if (this.#rate.take()) void this.#send(this.#choose(waiting));
      else {
        this.#timer = after(this.#rate.msUntil(1), () => {
          this.#timer = undefined;
          this.#sendBatches();
        });
      }
    }
  }

  /**
   * The source serves the first read of a batch, and those that one page can serve along with it. That first place goes by
   * turns to the read that has waited longest, and to the one with the least to cover, which no long replay then holds up.
   */
  #choose(waiting: readonly WaitingRead[]): WaitingRead[] {
    const isNearest = this.sent % 2 === 1;
    const first = waiting.reduce((best, read) => (isNearest && read.distance < best.distance ? read : best));
    const chosen = [first];
    let topics = first.question.topics.length;
    for (const read of waiting) {
      if (!this.gathers || topics >= BATCH_TOPICS) break;
      if (read === first || !read.question.until || !first.question.until) continue;
      chosen.push(read);
      topics += read.question.topics.length;
    }
    return chosen;
  }

  async #send(reads: readonly WaitingRead[]): Promise<void> {
    const [first] = reads as [WaitingRead];
    const batch: Batch = { reads: new Set(reads), allLeft: new AbortController() };
    for (const read of reads) read.batch = batch;
    this.#open++;
    this.sent++;
    const isAlone = reads.length === 1;
    const question: Question = isAlone
      ? first.question
      : { type: "reads", reads: reads.map((read) => read.question) };
    const answer = await this.#ask(question, { asker: first.asker, signal: batch.allLeft.signal });
    this.#open--;
    for (const [index, read] of reads.entries()) {
      const page = answer.pages?.[index];
      read.batch = undefined;
      if (page) read.settle({ page });
      // A batch is refused if an older source has taken over meanwhile.
      else if (isAlone || (answer.failed && !answer.refused)) read.settle(answer);
    }
    this.#sendBatches();
  }
}
