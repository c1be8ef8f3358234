// Queues questions for the upstream. It asks equal ones once, limits how many are open, and repeats them after a reconnect.
import { after, type Timer } from "../core/time.ts";
import type { Answer, Question } from "../protocol/bridge-frames.ts";
import type { TokenBucket } from "./token-bucket.ts";

interface PendingQuestion {
  readonly key: string;
  readonly question: Question;
  readonly waiting: Set<(answer: Answer) => void>;
}

export interface AskOptions {
  /** Puts it ahead of the others. */
  readonly urgent?: boolean;
  /** Withdraws the question with a failed answer, so that closed sessions do not pile up during an outage. */
  readonly signal?: AbortSignal;
}

type Send = (frame: { type: "ask"; id: number; question: Question }) => void;

export class QuestionQueue {
  /** How many have been sent. */
  sent = 0;
  /** How many askers have no answer yet. */
  waiting = 0;
  readonly #maxOutstanding: number;
  readonly #rate: TokenBucket | undefined;
  readonly #byKey = new Map<string, PendingQuestion>();
  readonly #outstanding = new Map<number, PendingQuestion>();
  #queue: PendingQuestion[] = [];
  #send: Send | undefined;
  #timer: Timer | undefined;

  constructor(maxOutstanding: number, rate?: TokenBucket) {
    this.#maxOutstanding = maxOutstanding;
    this.#rate = rate;
  }

  /** Waits for as long as there is no link. */
  ask(question: Question, { urgent, signal }: AskOptions): Promise<Answer> {
    return new Promise((resolve) => {
      const key = JSON.stringify(question);
      const known = this.#byKey.get(key);
      const asked: PendingQuestion = known ?? { key, question, waiting: new Set() };
      const settle = (answer: Answer): void => {
        signal?.removeEventListener("abort", withdraw);
        asked.waiting.delete(settle);
        this.waiting--;
        resolve(answer);
      };
      const withdraw = (): void => {
        settle({ failed: true });
        this.#dropIfUnwanted(asked);
      };
      signal?.addEventListener("abort", withdraw);
      asked.waiting.add(settle);
      this.waiting++;
      if (known) return;
      this.#byKey.set(key, asked);
      if (urgent) this.#queue.unshift(asked);
      else this.#queue.push(asked);
      this.#pump();
    });
  }

  answer(id: number, answer: Answer): void {
    const asked = this.#outstanding.get(id);
    if (!asked) return;
    this.#outstanding.delete(id);
    this.#byKey.delete(asked.key);
    for (const settle of asked.waiting) settle(answer);
    this.#pump();
  }

  /** Takes the new link, or none. What the old one left unanswered is asked again. */
  connect(send: Send | undefined): void {
    this.#send = send;
    this.#queue = [...this.#outstanding.values(), ...this.#queue];
    for (const asked of this.#outstanding.values()) this.#dropIfUnwanted(asked);
    this.#outstanding.clear();
    this.#pump();
  }

  /** One that is outstanding keeps its place until it is answered, or its link ends. */
  #dropIfUnwanted(asked: PendingQuestion): void {
    const index = asked.waiting.size ? -1 : this.#queue.indexOf(asked);
    if (index < 0) return;
    this.#queue.splice(index, 1);
    this.#byKey.delete(asked.key);
  }

  #pump(): void {
    while (
      this.#send &&
      this.#queue.length &&
      this.#outstanding.size < this.#maxOutstanding &&
      !this.#timer
    ) {
      if (this.#rate && !this.#rate.take()) {
        this.#timer = after(this.#rate.msUntil(1), () => {
          this.#timer = undefined;
          this.#pump();
        });
        return;
      }
      const asked = this.#queue.shift() as PendingQuestion;
      this.#outstanding.set(++this.sent, asked);
      this.#send({ type: "ask", id: this.sent, question: asked.question });
    }
  }
}
