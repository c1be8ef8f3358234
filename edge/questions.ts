// Questions about the past on their way up: equal ones are asked once, a few at a time, and again on a new link.
import { after, type Timer } from "../src/core/time.ts";
import type { Answer, Question } from "../src/protocol/bridge-frames.ts";
import type { TokenBucket } from "./token-bucket.ts";

interface Asked {
  readonly key: string;
  readonly question: Question;
  readonly waiting: ((answer: Answer) => void)[];
}

type Send = (frame: { type: "ask"; id: number; question: Question }) => void;

export class Questions {
  /** How many have been sent. */
  sent = 0;
  readonly #maxOutstanding: number;
  readonly #rate: TokenBucket | undefined;
  readonly #byKey = new Map<string, Asked>();
  readonly #outstanding = new Map<number, Asked>();
  #queue: Asked[] = [];
  #send: Send | undefined;
  #timer: Timer | undefined;

  constructor(maxOutstanding: number, rate?: TokenBucket) {
    this.#maxOutstanding = maxOutstanding;
    this.#rate = rate;
  }

  get size(): number {
    return this.#byKey.size;
  }

  /** Waits for as long as there is no link. An `urgent` question goes ahead of the others. */
  ask(question: Question, urgent = false): Promise<Answer> {
    return new Promise((resolve) => {
      const key = JSON.stringify(question);
      const known = this.#byKey.get(key);
      if (known) return void known.waiting.push(resolve);
      const asked = { key, question, waiting: [resolve] };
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
    for (const resolve of asked.waiting) resolve(answer);
    this.#pump();
  }

  /** Takes the new link, or none. What the old one left unanswered is asked again. */
  connect(send: Send | undefined): void {
    this.#send = send;
    this.#queue = [...this.#outstanding.values(), ...this.#queue];
    this.#outstanding.clear();
    this.#pump();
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
      const asked = this.#queue.shift() as Asked;
      this.#outstanding.set(++this.sent, asked);
      this.#send({ type: "ask", id: this.sent, question: asked.question });
    }
  }
}
