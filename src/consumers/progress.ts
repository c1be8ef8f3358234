// How far a group has come, when messages are settled out of order.

/** Reading pauses while this many messages follow the oldest unsettled one, or the unsettled ones are this large. */
const MAX_AHEAD = 1_000;
const MAX_UNSETTLED_LENGTH = 8 * 1024 * 1024;

export class Progress {
  /** Whether each message is settled, in order, from the oldest that is not. */
  readonly #window = new Map<number, boolean>();
  #unsettledLength = 0;
  #readThrough: number;

  constructor(through: number) {
    this.#readThrough = through;
  }

  /** Every message up to this number is settled. */
  get through(): number {
    const [oldest] = this.#window.keys();
    return oldest === undefined ? this.#readThrough : oldest - 1;
  }

  /** The settled messages after `through`. */
  get ahead(): number[] {
    return [...this.#window].filter(([, settled]) => settled).map(([seq]) => seq);
  }

  get full(): boolean {
    return this.#window.size >= MAX_AHEAD || this.#unsettledLength >= MAX_UNSETTLED_LENGTH;
  }

  /** Notes that the log has been read up to `seq`, and that each wanted message before it was opened. */
  pass(seq: number): void {
    this.#readThrough = seq;
  }

  /** Notes the next wanted message, and gives the function that settles it. */
  open(seq: number, length: number): () => void {
    this.pass(seq);
    this.#window.set(seq, false);
    this.#unsettledLength += length;
    return () => {
      this.#window.set(seq, true);
      this.#unsettledLength -= length;
      for (const [oldest, settled] of this.#window) {
        if (!settled) break;
        this.#window.delete(oldest);
      }
    };
  }
}
