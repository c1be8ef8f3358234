// A Durable Object's storage: JSON values of any size, by kind and key, under one format version.

/** Raise it, and migrate here, whenever the meaning of a stored value or a socket's attachment changes. */
const FORMAT = 1;

/** A row holds 2 MB, so a larger value is spread over several. */
const PART_BYTES = 1_000_000;

const encoder = new TextEncoder();

export class Store {
  /** Whether the object had no storage before: it is new, or it was reset. */
  readonly fresh: boolean;
  readonly #sql: SqlStorage;

  /** Throws if a newer release wrote the storage, which this one would misread. */
  constructor(storage: DurableObjectStorage) {
    this.#sql = storage.sql;
    // With no rowid the key needs no index of its own, which would be billed as a second row.
    this.#sql.exec(`create table if not exists shelf (
      kind text, key any, part integer, value blob not null, primary key (kind, key, part)
    ) strict, without rowid`);
    const format = this.one<number>("format");
    this.fresh = format === undefined;
    if (this.fresh) this.put("format", 0, FORMAT);
    else if (format !== FORMAT) {
      throw new Error(`This object's storage has format ${format}, not ${FORMAT}. Deploy a newer pgherald.`);
    }
  }

  /** Every value of a kind, in the order of their keys. */
  *all<Value>(kind: string): Generator<Value> {
    const decoder = new TextDecoder();
    const rows = this.#sql.exec<{ value: ArrayBuffer }>(
      "select value from shelf where kind = ? order by key, part",
      kind,
    );
    let text = "";
    for (const { value } of rows) {
      const stream = value.byteLength === PART_BYTES;
      text += decoder.decode(value, { stream });
      if (stream) continue;
      yield JSON.parse(text) as Value;
      text = "";
    }
  }

  one<Value>(kind: string): Value | undefined {
    return [...this.all<Value>(kind)][0];
  }

  /** Stores a value under a key that has none. A part that is not full, even an empty one, ends it. */
  add(kind: string, key: string | number, value: unknown): void {
    const bytes = encoder.encode(JSON.stringify(value));
    for (let part = 0; part * PART_BYTES <= bytes.length; part++) {
      const slice = bytes.subarray(part * PART_BYTES, (part + 1) * PART_BYTES);
      this.#sql.exec("insert into shelf values (?, ?, ?, ?)", kind, key, part, slice);
    }
  }

  put(kind: string, key: string | number, value: unknown): void {
    this.remove(kind, key);
    this.add(kind, key, value);
  }

  /** Removes the keys from `first` to `last`. */
  remove(kind: string, first: string | number, last = first): void {
    this.#sql.exec("delete from shelf where kind = ? and key between ? and ?", kind, first, last);
  }
}
