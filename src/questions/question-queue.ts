// Queues questions for the upstream. It asks equal ones once, limits how many are open, and repeats them after a reconnect.
import { after, type Timer } from "../core/async/time.ts";
import type { TokenBucket } from "../core/async/token-bucket.ts";
import { type Answer, isAboutPast, type Question } from "../protocol/bridge-frames.ts";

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

export type SendQuestion = (frame: { type: "ask"; id: number; question: Question }) => void;

/** Gives the answer to a question that the other end of a link is too old to know, and nothing for the rest. */
export type QuestionRefusal = (question: Question) => Answer | undefined;

export class QuestionQueue {
  /** How many have been sent. */
  sent = 0;
  /** How many askers have no answer yet. */
  waiting = 0;
  readonly #maxOutstanding: number;
  readonly #rate: TokenBucket | undefined;
  readonly #nextId: () => number;
  /** The questions that a new asker may share. */
  readonly #byKey = new Map<string, PendingQuestion>();
  readonly #outstanding = new Map<number, PendingQuestion>();
  #queue: PendingQuestion[] = [];
  #send: SendQuestion | undefined;
  #refusal: QuestionRefusal | undefined;
  #timer: Timer | undefined;

  constructor(maxOutstanding: number, rate: TokenBucket | undefined, nextId: () => number) {
    this.#nextId = nextId;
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
    this.#settle(asked, answer);
    this.#pump();
  }

  /** Takes the new link, or none. What the old one left unanswered is asked again. */
  connect(send: SendQuestion | undefined, refusal?: QuestionRefusal): void {
    this.#send = send;
    this.#refusal = refusal;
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
    this.#stopSharing(asked);
  }

  #stopSharing(asked: PendingQuestion): void {
    if (this.#byKey.get(asked.key) === asked) this.#byKey.delete(asked.key);
  }

  #settle(asked: PendingQuestion, answer: Answer): void {
    this.#stopSharing(asked);
    for (const settle of asked.waiting) settle(answer);
  }

  #pump(): void {
    while (this.#send && this.#outstanding.size < this.#maxOutstanding && !this.#timer) {
      // A question waits for an equal one that is outstanding, and gathers askers meanwhile.
      const open = [...this.#outstanding.values()].map(({ key }) => key);
      const next = this.#queue.findIndex(({ key }) => !open.includes(key));
      if (next < 0) return;
      if (this.#rate && !this.#rate.take()) {
        this.#timer = after(this.#rate.msUntil(1), () => {
          this.#timer = undefined;
          this.#pump();
        });
        return;
      }
      const asked = this.#queue.splice(next, 1)[0] as PendingQuestion;
      const refused = this.#refusal?.(asked.question);
      if (refused) {
        this.#settle(asked, refused);
        continue;
      }
      // A later asker about the present must not be given what Postgres said before it asked.
      if (!isAboutPast(asked.question)) this.#stopSharing(asked);
      const id = this.#nextId();
      this.sent++;
      this.#outstanding.set(id, asked);
      this.#send({ type: "ask", id, question: asked.question });
    }
  }
}
