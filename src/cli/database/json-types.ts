// Reads the columns of watched tables and live queries, with the TypeScript type of the JSON that Postgres writes for each.
import type { Query } from "../../drivers/sql-driver.ts";
import type { LiveQuery } from "./queries.ts";
import type { Watch } from "./watches.ts";

interface Column {
  readonly name: string;
  readonly type: string;
  readonly nullable: boolean;
  readonly virtual: boolean;
  readonly dimensions: number;
}

interface SqlType {
  /** Null unless the type is one of Postgres's own. */
  readonly builtIn: string | null;
  /** What a domain stands for. */
  readonly base: string | null;
  readonly element: string | null;
  readonly labels: string[] | null;
  readonly columns: Column[] | null;
  readonly hasCast: boolean;
}

/** The members of an object type, as lines of TypeScript. */
export interface RowType {
  readonly row: string[];
  /** Empty if the table has no key. */
  readonly key: string[];
}

/** A number that JavaScript would round is read as a string, and JSON has no number for NaN or infinity. */
const BUILT_IN: Readonly<Record<string, string>> = {
  bool: "boolean",
  int2: "number",
  int4: "number",
  int8: "number | string",
  numeric: "number | string",
  float4: 'number | "NaN" | "Infinity" | "-Infinity"',
  float8: 'number | "NaN" | "Infinity" | "-Infinity"',
  json: "Json",
  jsonb: "Json",
};

const READ_TYPE = `
  select json_build_object(
    'builtIn', case when typnamespace = 'pg_catalog'::regnamespace then typname end,
    'base', nullif(typbasetype, 0)::text,
    'element', case when typcategory = 'A' then nullif(typelem, 0)::text end,
    'labels', (select json_agg(enumlabel order by enumsortorder) from pg_enum where enumtypid = t.oid),
    'columns', case when typtype = 'c' then (
      select coalesce(json_agg(json_build_object(
        'name', attname, 'type', atttypid::text, 'nullable', not attnotnull, 'virtual', attgenerated = 'v',
        'dimensions', attndims
      ) order by attnum), '[]')
      from pg_attribute where attrelid = typrelid and attnum > 0 and not attisdropped
    ) end,
    'hasCast', exists (select from pg_cast where castsource = t.oid and casttarget = 'json'::regtype and castmethod = 'f')
  ) as type
  from pg_type t where oid = $1::text::oid`;

export const propertyName = (name: string): string =>
  /^[A-Za-z_$][\w$]*$/.test(name) ? name : JSON.stringify(name);

export class JsonTypes {
  readonly #query: Query;
  readonly #types = new Map<string, SqlType>();

  constructor(query: Query) {
    this.#query = query;
  }

  async ofWatch({ schema, table, columns }: Watch): Promise<RowType> {
    const [found] = await this.#query<{ type: string; key: string[] }>(
      `select reltype::text as type, to_json(herald.key_columns(c.oid)) as key
       from pg_class c join pg_namespace n on n.oid = relnamespace where nspname = $1::text and relname = $2::text`,
      [schema, table],
    );
    const all = found ? ((await this.#read(found.type)).columns ?? []) : [];
    const named = (names: string[]): Column[] => all.filter(({ name }) => names.includes(name));
    return {
      row: await this.#members(columns ? named(columns) : all),
      key: await this.#members(named(found?.key ?? [])),
    };
  }

  async ofQuery({ columns, key }: LiveQuery): Promise<RowType> {
    const all = (columns ?? []).map((column) => ({ ...column, virtual: false, dimensions: 0 }));
    return {
      row: await this.#members(all),
      key: await this.#members(all.filter(({ name }) => key.includes(name))),
    };
  }

  async #members(columns: Column[]): Promise<string[]> {
    const members: string[] = [];
    for (const { name, type, nullable, virtual, dimensions } of columns) {
      const value = virtual ? "null" : (await this.#typeOf(type, dimensions)) + (nullable ? " | null" : "");
      members.push(`${propertyName(name)}: ${value}`);
    }
    return members;
  }

  /** The cases come in the order in which `to_json` tries them. */
  async #typeOf(id: string, dimensions = 0): Promise<string> {
    const { builtIn, base, element, labels, columns, hasCast } = await this.#read(id);
    if (base) return this.#typeOf(base, dimensions);
    if (element) return `(${await this.#typeOf(element)} | null)${"[]".repeat(Math.max(dimensions, 1))}`;
    if (columns) return `{ ${(await this.#members(columns)).join("; ")} }`;
    if (builtIn) return BUILT_IN[builtIn] ?? "string";
    if (hasCast) return "Json";
    return labels?.map((label) => JSON.stringify(label)).join(" | ") ?? "string";
  }

  async #read(id: string): Promise<SqlType> {
    const type = this.#types.get(id) ?? (await this.#query<{ type: SqlType }>(READ_TYPE, [id]))[0]?.type;
    if (!type) throw new Error("A type was dropped while it was being read. Try again.");
    this.#types.set(id, type);
    return type;
  }
}
