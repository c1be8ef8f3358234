// Turns a channel's JSON rows into the caller's own, once for each version of a row.
import type { StandardSchemaV1 } from "@standard-schema/spec";
import { validate } from "../core/codecs/channel-types.ts";
import { parseJson } from "../core/codecs/json.ts";
import { HeraldError, messageOf } from "../core/errors.ts";
import { comparerOf, type OrderBy } from "./row-order.ts";
import type { Columns, KeyedRow } from "./row-table.ts";

/** A function or a Standard Schema that makes a row from its JSON. It must be synchronous, and depend on the row alone. */
// biome-ignore lint/suspicious/noExplicitAny: a function may declare the JSON that it expects.
export type Decode<Row> = ((row: any) => Row) | StandardSchemaV1<unknown, Row>;

/** Reads the JSON text of rows or of a change. */
export type Parse = (text: string) => unknown;

/** What an adapter such as `fromDrizzle` adds to its function, when a row's fields are not named as its columns are. */
export interface ColumnMapping {
  readonly parse: Parse;
  /** An order of fields as an order of columns, which follows their types in Postgres. */
  order(fields: readonly string[]): string[];
  /** A key with the fields of a decoded row, by its columns. `sample` is any key of the channel. */
  jsonKey(key: Columns, sample: Columns): Columns;
  /** The key of a decoded row, by its fields where they are known. */
  key(key: Columns, row: Columns): Columns;
}

export class RowDecoder<Row> {
  readonly parse: Parse;
  readonly #decode: Decode<Row> | undefined;
  readonly #mapping: ColumnMapping | undefined;
  readonly #decoded = new WeakMap<object, unknown>();

  constructor(decode: Decode<Row> | undefined) {
    if (decode && typeof decode !== "function" && !decode["~standard"])
      throw new HeraldError("INVALID_OPTION", "decode must be a function or a Standard Schema.");
    const { mapping } = (decode ?? {}) as { mapping?: ColumnMapping };
    this.#decode = decode;
    this.#mapping = mapping;
    this.parse = mapping?.parse ?? parseJson;
  }

  /** Gives the same result for the same object. Throws `INVALID_PAYLOAD`. */
  row(json: Columns): Row {
    const decode = this.#decode;
    return decode ? this.#once(json, () => decodeRow(decode, json)) : (json as Row);
  }

  /** Gives the same array for the same array. */
  rows(jsons: readonly Columns[]): readonly Row[] {
    return this.#decode ? this.#once(jsons, () => jsons.map((json) => this.row(json))) : (jsons as Row[]);
  }

  /** An order of decoded rows, as an order of their JSON. */
  order(orderBy: OrderBy<Row> | undefined): OrderBy<Columns> | undefined {
    if (!orderBy || !this.#decode) return orderBy as OrderBy<Columns> | undefined;
    if (this.#mapping && typeof orderBy !== "function")
      return this.#mapping.order([orderBy].flat() as string[]);
    const compare = comparerOf(orderBy);
    return (a, b) => compare(this.row(a), this.row(b));
  }

  jsonKey(key: Partial<Row>, sample: Columns = {}): Columns {
    return this.#mapping?.jsonKey(key, sample) ?? key;
  }

  key([key, json]: KeyedRow): Partial<Row> {
    return (this.#mapping?.key(key, this.row(json) as Columns) ?? key) as Partial<Row>;
  }

  #once<Result>(input: object, make: () => Result): Result {
    if (!this.#decoded.has(input)) this.#decoded.set(input, make());
    return this.#decoded.get(input) as Result;
  }
}

function decodeRow<Row>(decode: Decode<Row>, json: Columns): Row {
  try {
    // Some schemas can also be called, and then give something else.
    const result = "~standard" in decode ? validate(decode, json) : { value: decode(json) };
    const value = result instanceof Promise ? result : result.value;
    if (!(value instanceof Promise)) return value as Row;
    value.catch(() => {});
    throw new Error("decode must not be asynchronous");
  } catch (cause) {
    const message = `A row cannot be decoded: ${messageOf(cause)}. Fix the row, or the option decode.`;
    throw new HeraldError("INVALID_PAYLOAD", message, { cause });
  }
}
