// How far a group has come, when messages are settled out of order.

/** Reading pauses while this many messages follow the oldest unsettled one, or the unsettled ones are this large. */
const MAX_AHEAD = 1_000;
const MAX_UNSETTLED_LENGTH = 8 * 1024 * 1024;

interface Opened {
  /** Where the group stood just before this message. */
  readonly before: string;
  isSettled: boolean;
}

export class Progress {
  /** The messages by their cursors, in order, from the oldest that is not settled. */
  readonly #opened = new Map<string, Opened>();
  #unsettledLength = 0;
  #readThrough: string;

  constructor(through: string) {
    this.#readThrough = through;
  }

  /** Every message up to this cursor is settled. */
  get through(): string {
    const [oldest] = this.#opened.values();
    return oldest?.before ?? this.#readThrough;
  }

  /** The settled messages after `through`. */
  get ahead(): string[] {
    return [...this.#opened].filter(([, { isSettled }]) => isSettled).map(([cursor]) => cursor);
  }

  get full(): boolean {
    return this.#opened.size >= MAX_AHEAD || this.#unsettledLength >= MAX_UNSETTLED_LENGTH;
  }

  /** Notes that the log has been read up to `cursor`, and that each wanted message before it was opened. */
  pass(cursor: string): void {
    this.#readThrough = cursor;
  }

  /** Notes the next wanted message, and gives the function that settles it. */
  open(cursor: string, length: number): () => void {
    const opened: Opened = { before: this.#readThrough, isSettled: false };
    this.#opened.set(cursor, opened);
    this.#unsettledLength += length;
    this.pass(cursor);
    return () => {
      opened.isSettled = true;
      this.#unsettledLength -= length;
      for (const [oldest, { isSettled }] of this.#opened) {
        if (!isSettled) break;
        this.#opened.delete(oldest);
      }
    };
  }
}
