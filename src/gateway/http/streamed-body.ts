// The body of a streamed response. It knows how much its reader has not taken, and drops that when it is told to.

export class StreamedBody {
  readonly stream: ReadableStream<Uint8Array>;
  /** The bytes that were written and that the reader has not taken yet. */
  unreadBytes = 0;
  /** Whether anyone has ever asked for a chunk. */
  hasReader = false;
  #chunks: Uint8Array[] = [];
  #controller!: ReadableStreamDefaultController<Uint8Array>;
  /** Whether the reader is waiting for the next chunk. */
  #wanted = false;
  #ended = false;
  #onDrained: (() => void) | undefined;

  /** `cancelled` is called when the reader goes away. */
  constructor(cancelled: () => void) {
    // The chunks wait here and not in the stream, because a stream's own queue can be emptied only by failing it.
    this.stream = new ReadableStream<Uint8Array>(
      {
        start: (controller) => {
          this.#controller = controller;
        },
        pull: () => this.#pull(),
        cancel: () => {
          this.#ended = true;
          this.discard();
          cancelled();
        },
      },
      { highWaterMark: 0 },
    );
  }

  write(chunk: Uint8Array): void {
    if (this.#ended || !chunk.length) return;
    this.#chunks.push(chunk);
    this.unreadBytes += chunk.length;
    if (this.#wanted) this.#pull();
  }

  /** Resolves once nothing is unread. It serves one caller at a time. */
  async drained(): Promise<void> {
    if (!this.unreadBytes) return;
    await new Promise<void>((resolve) => {
      this.#onDrained = resolve;
    });
  }

  /** Drops what is unread. The stream must end next, or its reader would have a hole. */
  discard(): void {
    this.#chunks = [];
    this.unreadBytes = 0;
    this.#onDrained?.();
  }

  /** Ends the stream after what has been written. */
  end(): void {
    if (this.#ended) return;
    this.#ended = true;
    for (const chunk of this.#chunks) this.#controller.enqueue(chunk);
    this.#controller.close();
    this.discard();
  }

  #pull(): void {
    this.hasReader = true;
    const chunk = this.#chunks.shift();
    this.#wanted = !chunk;
    if (!chunk) return;
    this.unreadBytes -= chunk.length;
    this.#controller.enqueue(chunk);
    if (!this.unreadBytes) this.#onDrained?.();
  }
}
