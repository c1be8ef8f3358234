// Finds the watches and queries that give a channel, and says what is wrong with them.
import { covers, parseTopic, type Topic, topicText } from "../../core/topics.ts";
import type { Query } from "../../drivers/sql-driver.ts";
import type { LiveQuery } from "../database/queries.ts";
import { tableName, type Watch, watchLabel } from "../database/watches.ts";
import type { Finding } from "../doctor/finding.ts";
import { findingsOfWatch } from "../doctor/watches.ts";

export interface Catalog {
  readonly watches: readonly Watch[];
  readonly queries: readonly LiveQuery[];
}

export interface Source {
  /** Such as "the watch on orders". */
  readonly label: string;
  readonly template: string;
  readonly durable: boolean;
  readonly hasRows: boolean;
  readonly watch?: Watch;
  readonly query?: LiveQuery;
  /** What the channel has in place of each column of the template, still escaped. A pattern has none. */
  readonly values: readonly string[];
}

const check = "source";

const COLUMN = /\{([^{}]+)\}/g;

export const columnsOf = (template: string): string[] =>
  [...template.matchAll(COLUMN)].map(([, name]) => name as string);

function numbered(template: string): string {
  let count = 0;
  return template.replace(COLUMN, () => `{${++count}}`);
}

/** The narrowest pattern that has every channel of the template. */
export const patternOf = (template: string): string => template.replace(/[^.]*\{[^}]*\}[^.]*/g, "*");

const allSources = ({ watches, queries }: Catalog): Source[] => [
  ...watches.map((watch) => {
    const { channel: template, durable, rows: hasRows } = watch;
    return { label: `the watch on ${watchLabel(watch)}`, template, durable, hasRows, watch, values: [] };
  }),
  ...queries.map((query) => {
    const template = query.channel;
    return { label: `the query ${template}`, template, durable: true, hasRows: true, query, values: [] };
  }),
];

export async function findSources(query: Query, catalog: Catalog, topic: Topic): Promise<Source[]> {
  const sources = allSources(catalog);
  if (typeof topic !== "string") {
    return sources.filter(({ template }) => {
      const theirs = parseTopic(patternOf(template));
      return covers(topic, theirs) || covers(theirs, topic);
    });
  }
  if (!sources.length) return [];
  const matches = await query<{ index: number; found: string[] }>(
    `select place::int - 1 as index, to_json(herald.channel_values(template, $2)) as found
     from json_array_elements_text($1::text::json) with ordinality as given (template, place)
     where herald.could_be_channel_of(template, $2)`,
    [JSON.stringify(sources.map(({ template }) => numbered(template))), topic],
  );
  return matches.flatMap(({ index, found }) =>
    found ? { ...(sources[index] as Source), values: found } : [],
  );
}

export const capitalized = (text: string): string => text.charAt(0).toUpperCase() + text.slice(1);

export function checkSource({ label, template, hasRows, watch, query }: Source): Finding[] {
  if (query?.problem) {
    const fix = "Undo the migration, or define the query again: pgherald query <file>";
    return [
      { check, status: "fail", message: `${capitalized(label)} no longer works: ${query.problem}`, fix },
    ];
  }
  const limits = [
    watch && watch.operations.length < 4 && `It reports only ${watch.operations.join(", ")}.`,
    watch?.condition && `It reports only rows where ${watch.condition}.`,
    query?.role && `It runs as ${query.role}, whose policies may hide rows.`,
    !hasRows && "It has no live rows.",
  ];
  const gives = `${capitalized(label)} gives it${watch && template.includes("{") ? `, as ${template}` : ""}.`;
  // A missing index keeps nothing from a user, so it is left to the doctor.
  const faults = (watch ? findingsOfWatch(watch) : []).filter(
    ({ fix }) => !fix?.startsWith("Run: create index"),
  );
  return [
    { check, status: "ok", message: [gives, ...limits].filter(Boolean).join(" ") },
    ...faults.map((finding) => ({ ...finding, check })),
  ];
}

/** The start of a name, without what people most often get wrong: its case, its separators and a plural. */
const stemOf = (name: string): string =>
  /^[\p{L}\p{N}]*/u.exec(name.toLowerCase())?.[0].replace(/s$/, "") ?? "";

/** A name that is near a template, and that the gateway does not forward either, is taken for a slip. */
export function noSource(catalog: Catalog, topic: Topic, isHeldBack: boolean): Finding {
  const stem = stemOf(topicText(topic));
  const similar = allSources(catalog)
    .filter(({ template, watch }) =>
      [template, watch ? tableName(watch) : ""].some((name) => stem && stemOf(name) === stem),
    )
    .map(({ template }) => template);
  return {
    check,
    status: similar.length && isHeldBack ? "fail" : "warn",
    message: "No watch or query gives this channel, so it has only what your own code sends to it.",
    fix: similar.length
      ? `Did you mean ${[...new Set(similar)].slice(0, 3).join(" or ")}?`
      : "Check the name against `pgherald status`, or give it a source with `pgherald watch` or `pgherald query`.",
  };
}
