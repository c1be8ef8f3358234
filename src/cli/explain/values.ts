// Checks that the values in a channel's name are ones that its watch or query could have.
import type { Query } from "../../drivers/sql-driver.ts";
import type { Finding } from "../doctor/finding.ts";
import { columnsOf, type Source } from "./sources.ts";

const check = "values";

/** What JavaScript writes into a name for a value that is missing. */
const ACCIDENTS = ["undefined", "null", "NaN", "[object Object]"];

/** A value of these types has one spelling in a channel, whatever the session's settings are. */
const ONE_SPELLING = ["smallint", "integer", "bigint", "uuid", "boolean"];

const WAIT_FOR_VALUE = "The client built the name before it had this value. Subscribe only once it is known.";

/** A domain's checks are its owner's code, so each type is given as its base type, which runs none. */
async function typesOf(query: Query, source: Source): Promise<(string | null)[]> {
  const { watch, template } = source;
  const types = watch
    ? await query<{ type: string | null }>(
        `select (
           select format_type(herald.base_type(atttypid), -1) from pg_attribute
           join pg_class on pg_class.oid = attrelid join pg_namespace on pg_namespace.oid = relnamespace
           where nspname = $2 and relname = $3 and attname = name and not attisdropped
         ) as type
         from json_array_elements_text($1::text::json) with ordinality as given (name, place) order by place`,
        [JSON.stringify(columnsOf(template)), watch.schema, watch.table],
      )
    : await query<{ type: string | null }>(
        `select format_type(herald.base_type(to_regtype(name)), -1) as type
         from json_array_elements_text($1::text::json) with ordinality as given (name, place) order by place`,
        [JSON.stringify(source.query?.value_types ?? [])],
      );
  return types.map(({ type }) => type);
}

async function checkValue(
  query: Query,
  column: string,
  escaped: string,
  type: string,
  isWatched: boolean,
): Promise<Finding | undefined> {
  const shown = `${column} is ${JSON.stringify(escaped)}`;
  const isAccident = ACCIDENTS.includes(escaped);
  let value: string | null;
  try {
    const [row] = await query<{ value: string | null }>("select herald.channel_value($1) as value", [
      escaped,
    ]);
    value = row?.value ?? null;
  } catch (error) {
    if ((error as { code?: string }).code !== "22P02") throw error;
    const fix = "Build the name with escapeChannelValue, or with herald.channel in SQL.";
    return { check, status: "fail", message: `${shown}, which is not the escaped form of any value.`, fix };
  }
  try {
    // Postgres has quoted the type's name.
    const [row] = await query<{ text: string | null }>(`select $1::text::${type}::text as text`, [value]);
    if (isWatched && ONE_SPELLING.includes(type) && row?.text !== value) {
      const message = `${shown}, but the watch spells that value ${JSON.stringify(row?.text)}.`;
      return { check, status: "fail", message, fix: "Use that spelling in the channel's name." };
    }
  } catch (error) {
    if (!(error as { code?: string }).code?.startsWith("22")) throw error;
    const fix = isAccident ? WAIT_FOR_VALUE : `Put a value of type ${type} there.`;
    return {
      check,
      status: "fail",
      message: `${shown}, which is not of type ${type}, so no row can have this channel.`,
      fix,
    };
  }
  if (!isAccident) return undefined;
  return {
    check,
    status: "warn",
    message: `${shown}, which looks like a missing value.`,
    fix: WAIT_FOR_VALUE,
  };
}

export async function checkValues(query: Query, source: Source): Promise<Finding[]> {
  if (!source.values.length) return [];
  const types = await typesOf(query, source);
  const faults: Finding[] = [];
  const fitting: string[] = [];
  for (const [index, column] of columnsOf(source.template).entries()) {
    const [escaped = "", type] = [source.values[index], types[index]];
    // A watch shortens a long value to a digest, from which the value cannot be had.
    if (!type || (source.watch && escaped.startsWith("%#"))) continue;
    const fault = await checkValue(query, column, escaped, type, !!source.watch);
    if (fault) faults.push(fault);
    else fitting.push(`${column} = ${escaped} fits ${type}`);
  }
  if (faults.length || !fitting.length) return faults;
  return [{ check, status: "ok", message: `${fitting.join(", and ")}.` }];
}
