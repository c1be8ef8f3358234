// Room for one kind of followed topic, in a gateway in Node or in the Hub. A topic that nobody wants gives way first.

export class TopicQuota<Followed> {
  readonly #limit: number;
  readonly #members = new Set<Followed>();
  /** The topics that nobody wants, oldest first. */
  readonly lingering = new Set<Followed>();

  constructor(limit: number) {
    this.#limit = limit;
  }

  /** Whether one more fits, if need be by `end` of the topic that has lingered longest. */
  makeRoom(end: (followed: Followed) => void): boolean {
    if (this.#members.size < this.#limit) return true;
    const [oldest] = this.lingering;
    if (oldest) end(oldest);
    return !!oldest;
  }

  add(followed: Followed): void {
    this.#members.add(followed);
  }

  delete(followed: Followed): void {
    this.#members.delete(followed);
    this.lingering.delete(followed);
  }
}
