// The one source of chance in a simulation, so that a seed decides everything.

export class Random {
  #state: number;

  constructor(seed: number) {
    this.#state = scramble(seed + 1);
  }

  /** From 0 up to 1, as `Math.random` gives. */
  next(): number {
    this.#state = (this.#state + 0x9e3779b9) | 0;
    return (scramble(this.#state) >>> 0) / 2 ** 32;
  }

  chance(probability: number): boolean {
    return this.next() < probability;
  }

  /** A whole number, with both ends included. */
  between(min: number, max: number): number {
    return min + Math.floor(this.next() * (max - min + 1));
  }

  /** A duration of which each order of magnitude is as likely as the next. */
  duration(minMs: number, maxMs: number): number {
    return minMs * (maxMs / minMs) ** this.next();
  }

  pick<Item>(items: readonly Item[]): Item {
    return items[Math.floor(this.next() * items.length)] as Item;
  }

  hex(digits: number): string {
    return Array.from({ length: digits }, () => this.between(0, 15).toString(16)).join("");
  }
}

/** Makes each bit of the result depend on every bit of `value`. */
function scramble(value: number): number {
  const once = Math.imul(value ^ (value >>> 16), 0x21f0aaad);
  const twice = Math.imul(once ^ (once >>> 15), 0x735a2d97);
  return twice ^ (twice >>> 15);
}
