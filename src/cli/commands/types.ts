// `pgherald types`: prints the TypeScript types of the watched channels.
import type { Command } from "commander";
import { withWildcards } from "../../core/topics.ts";
import type { Query } from "../../drivers/sql-driver.ts";
import { JsonTypes, propertyName } from "../database/json-types.ts";
import { withSchema } from "../database/open.ts";
import { readQueries } from "../database/queries.ts";
import { readWatches } from "../database/watches.ts";
import { Failure } from "../failure.ts";
import { examples, urlOption } from "../input/arguments.ts";
import type { DatabaseOptions } from "../input/settings.ts";
import { print } from "../output/terminal.ts";

const OPENING = `// Written by \`pgherald types\`. Run it again after changing a watch or its table.
import { type Change, jsonCodec } from "pgherald/client";

export type Json = null | boolean | number | string | Json[] | { [name: string]: Json };`;

export function addTypes(program: Command): void {
  program
    .command("types")
    .summary("print the TypeScript types of the watched channels")
    .description(
      "Print a TypeScript module with a type for the rows of each watch and live query, in the form that their JSON has.",
    )
    .addOption(urlOption())
    .addHelpText("after", examples("pgherald types > src/herald-types.ts"))
    .action(async (options: DatabaseOptions) =>
      print(await withSchema(options, ({ query }) => writeModule(query))),
    );
}

/** Such as `BillingInvoicesByBuyer`, with a number added if another watch has that name. */
function typeName(label: string, taken: Set<string>): string {
  const words = label.match(/[\p{L}\p{Nd}]+/gu) ?? [];
  const stem = words.map((word) => word.replace(/^./u, (first) => first.toUpperCase())).join("");
  const base = /^\p{L}/u.test(stem) ? stem : `Table${stem}`;
  let unique = base;
  for (let number = 2; taken.has(unique); number++) unique = base + number;
  taken.add(unique);
  return unique;
}

async function writeModule(query: Query): Promise<string> {
  const watches = await readWatches(query);
  const queries = await readQueries(query);
  if (!watches.length && !queries.length)
    throw new Failure("No table is watched. Start with: pgherald watch <table>");
  const types = new JsonTypes(query);
  const taken = new Set<string>();
  const sections = [OPENING];
  const changesByChannel = new Map<string, string[]>();

  const sources = [
    ...watches.map((watch) => ({
      label: [watch.schema === "public" ? "" : watch.schema, watch.table, watch.name ?? ""].join(" "),
      template: watch.channel,
      read: () => types.ofWatch(watch),
    })),
    ...queries.map((one) => ({
      label: one.channel.replace(/\{[^}]*\}/g, " "),
      template: one.channel,
      read: () => types.ofQuery(one),
    })),
  ];
  const unknown = queries.find(({ columns }) => !columns);
  if (unknown) {
    const cause =
      unknown.problem ?? "It has not been compiled since the server crashed. Start a durable reader.";
    throw new Failure(`The columns of the query ${unknown.channel} are not known. ${cause}`);
  }

  for (const { label, template, read } of sources) {
    const name = typeName(label, taken);
    const { row, key } = await read();
    sections.push(
      `export type ${name}Row = {\n${row.map((member) => `  ${member};\n`).join("")}};\n` +
        `export type ${name}Change = Change<${name}Row, ${key.length ? `{ ${key.join("; ")} }` : "never"}>;`,
    );
    // No pattern stands for a column that is only a piece of a dotted part.
    const channel = withWildcards(template);
    if (!channel.includes("{"))
      changesByChannel.set(channel, [...(changesByChannel.get(channel) ?? []), `${name}Change`]);
  }

  const entries = [...changesByChannel].map(
    ([channel, changes]) => `  ${propertyName(channel)}: jsonCodec<${changes.join(" | ")}>(),\n`,
  );
  sections.push(
    `/** Give this to \`connect\` as its \`channels\`. */\nexport const channels = {\n${entries.join("")}};`,
  );
  return sections.join("\n\n");
}
