// Asks questions over a link that may break: a Gateway's to its Hub, or a Hub's to its source.
import { abortable } from "../core/async/time.ts";
import type { Asking } from "../core/driver.ts";
import type { Answer, Question, QuestionFrame } from "../protocol/bridge-frames.ts";
import { FairQueue, type Turn } from "./fair-queue.ts";
import { Templates } from "./templates.ts";

export type SendQuestion = (frame: QuestionFrame) => void;

/** Gives the answer to a question that the other end of a link is too old to know, and nothing for the rest. */
export type QuestionRefusal = (question: Question) => Answer | undefined;

interface OpenQuestion {
  readonly question: Question;
  readonly asking: Asking;
  settle(answer: Answer): void;
}

const FAILED: Answer = { failed: true };

/** Each open question may bring a page, so the slots bound what the other end holds, and what the stream waits behind. */
export class QuestionLink {
  /** How many askers have no answer yet. */
  waiting = 0;
  readonly #queue: FairQueue;
  readonly #templates = new Templates();
  readonly #open = new Map<number, OpenQuestion>();
  #send: SendQuestion | undefined;
  #refusal: QuestionRefusal | undefined;
  /** A Hub can hibernate with a question open while its link lives on. The next one must not take that answer for its own. */
  #lastId = Math.floor(Math.random() * 2 ** 52);

  constructor(slots: number) {
    this.#queue = new FairQueue(slots);
  }

  /** Waits for as long as there is no link. It never rejects. */
  async ask(question: Question, asking: Asking): Promise<Answer> {
    const { asker, signal } = asking;
    const turn: Turn = { ...this.#shareOf(question), asker, signal };
    this.waiting++;
    const answering = this.#queue.run(turn, () => this.#carry(question, asking));
    const answer = await (signal ? abortable(answering, signal) : answering).catch(() => FAILED);
    this.waiting--;
    return answer;
  }

  answer(id: number, answer: Answer): void {
    this.#templates.learn(answer.template);
    this.#open.get(id)?.settle(answer);
  }

  /** Takes the new link, or none. What the old one left unanswered is asked again. */
  connect(send: SendQuestion | undefined, refusal?: QuestionRefusal): void {
    this.#send = send;
    this.#refusal = refusal;
    for (const [id, open] of this.#open) this.#post(id, open);
  }

  #shareOf(question: Question): Pick<Turn, "table" | "length"> {
    if (question.type !== "rows") return { table: `{${question.type}}` };
    return { table: this.#templates.of(question.channel), length: question.long ? "long" : undefined };
  }

  /** A question that was sent keeps its slot until it is answered or its link ends, also when it has been cancelled. */
  #carry(question: Question, asking: Asking): Promise<Answer> {
    return new Promise((resolve) => {
      const id = ++this.#lastId;
      const cancel = (): void => (this.#send ? this.#send({ type: "cancel", id }) : settle(FAILED));
      const settle = (answer: Answer): void => {
        asking.signal?.removeEventListener("abort", cancel);
        this.#open.delete(id);
        resolve(answer);
      };
      const open = { question, asking, settle };
      asking.signal?.addEventListener("abort", cancel);
      this.#open.set(id, open);
      this.#post(id, open);
    });
  }

  #post(id: number, { question, asking, settle }: OpenQuestion): void {
    const answer = asking.signal?.aborted ? FAILED : this.#send && this.#refusal?.(question);
    if (answer) settle(answer);
    else this.#send?.({ type: "ask", id, question, asker: asking.asker });
  }
}

/** The answering end of a link: the questions that are being answered, and a way to cancel each. */
export class OpenQuestions {
  readonly #cancelling = new Map<number, AbortController>();
  readonly #name: string;

  /** `name` sets this link's askers apart from those of other links. */
  constructor(name: string) {
    this.#name = name;
  }

  /** Takes a frame from the asking end, and calls `answer` if it is a question. */
  async receive(
    frame: QuestionFrame,
    answer: (id: number, question: Question, asking: Asking) => Promise<void>,
  ): Promise<void> {
    const { id } = frame;
    if (frame.type === "cancel") return this.#cancelling.get(id)?.abort();
    const cancelling = new AbortController();
    this.#cancelling.set(id, cancelling);
    await answer(id, frame.question, { asker: `${this.#name}/${frame.asker}`, signal: cancelling.signal });
    if (this.#cancelling.get(id) === cancelling) this.#cancelling.delete(id);
  }

  /** The link has ended. */
  cancelAll(): void {
    for (const cancelling of this.#cancelling.values()) cancelling.abort();
  }
}
