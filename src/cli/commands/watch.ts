// `pgherald watch` and `unwatch`: start, stop and list the reports of tables' changes.
import type { Command } from "commander";
import { withWildcards } from "../../core/topics.ts";
import { requireSchema } from "../../schema/version.ts";
import { type LockOptions, lockTimeoutOption, withLocks } from "../database/lock-waits.ts";
import { withSchema } from "../database/open.ts";
import { findTable } from "../database/tables.ts";
import { printWatches, readWatches } from "../database/watches.ts";
import { UsageError } from "../failure.ts";
import { examples, jsonOption, list, urlOption } from "../input/arguments.ts";
import { notice, print, toJson } from "../output/terminal.ts";
import { shellWord } from "../output/wording.ts";

interface Options extends LockOptions {
  channel?: string;
  columns?: string[];
  operations?: string[];
  condition?: string;
  durable?: boolean;
  rows?: boolean;
  name?: string;
  json?: boolean;
}

const columnList = (text: string, previous?: string[]): string[] =>
  text.trim() === "{}" ? (previous ?? []) : list(text, previous);

export function addWatch(program: Command): void {
  program
    .command("watch")
    .summary("publish a table's changes, or list the watched tables")
    .description(
      "Publish each change to a table. This replaces the table's earlier watch of the same name. With no table, list the watches.",
    )
    .argument("[table]", "the table's name, with or without its schema")
    .option("--channel <name>", "the channel, which may have {column} parts (default: the table's name)")
    .option(
      "--columns <list>",
      "send only these columns, and only when one of them changes ({} sends only the key)",
      columnList,
    )
    .option(
      "--operations <list>",
      "report only these of insert, update, delete and truncate (default: all)",
      list,
    )
    .option("--condition <sql>", "report only the rows that meet this condition")
    .option("--durable", "write to the durable log instead of NOTIFY")
    .option("--rows", "also let listeners load a channel's rows, for liveRows (implies --durable)")
    .option("--name <name>", "a name for this watch, so that a table can have several")
    .addOption(lockTimeoutOption())
    .addOption(jsonOption())
    .addOption(urlOption())
    .addHelpText(
      "after",
      examples(
        "pgherald watch orders",
        "pgherald watch shop.orders --channel 'orders.{tenant_id}' --columns id,status --durable",
        "pgherald watch orders --name by_buyer --channel 'buyer.{buyer_id}.orders' --rows",
        `pgherald watch orders --operations insert --condition "total > 1000"`,
        "pgherald watch",
      ),
    )
    .action((table: string | undefined, options: Options) =>
      table === undefined ? listWatches(options) : watch(table, options),
    );
}

export function addUnwatch(program: Command): void {
  program
    .command("unwatch")
    .summary("stop publishing a table's changes")
    .description("Stop publishing a table's changes, and remove its triggers.")
    .argument("<table>", "the table's name, with or without its schema")
    .option("--name <name>", "remove only this watch (default: all of the table's watches)")
    .addOption(lockTimeoutOption())
    .addOption(urlOption())
    .addHelpText("after", examples("pgherald unwatch orders"))
    .action((name: string, options: LockOptions & { name?: string }) =>
      withLocks(options, async ({ query }) => {
        await requireSchema(query);
        const table = await findTable(query, name);
        const [row] = await query<{ was: boolean }>(
          "select herald.unwatch($1::text::regclass, $2::text) as was",
          [table, options.name ?? null],
        );
        const as = options.name === undefined ? "" : ` as ${options.name}`;
        notice(row?.was ? `Stopped watching ${table}${as}.` : `${table} is not watched${as}. Nothing to do.`);
      }),
    );
}

function watch(name: string, options: Options): Promise<void> {
  const asArray = (items: string[] | undefined): string | null =>
    items ? `{${items.map((item) => `"${item.replace(/["\\]/g, "\\$&")}"`).join(",")}}` : null;
  return withLocks(options, async ({ query }) => {
    await requireSchema(query);
    const table = await findTable(query, name);
    const durable = !!(options.durable || options.rows);
    const [row] = await query<{ channel: string }>(
      `select herald.watch($1::text::regclass, channel => $2::text, columns => $3::text::text[],
         operations => $4::text::text[], condition => $5::text, durable => $6::text::boolean,
         name => $7::text, rows => $8::text::boolean) as channel`,
      [
        table,
        options.channel ?? null,
        asArray(options.columns),
        asArray(options.operations),
        options.condition ?? null,
        String(durable),
        options.name ?? null,
        String(!!options.rows),
      ],
    );
    const channel = row?.channel ?? "";
    if (options.json) return print(toJson({ table, channel, durable }));
    notice(`Watching ${table} on the channel ${channel}.`);
    if (!channel.includes("{") || (durable && !withWildcards(channel).includes("{")))
      notice(`See its changes: pgherald listen ${shellWord(channel)}${durable ? " --durable" : ""}`);
  });
}

async function listWatches(options: Options): Promise<void> {
  const { channel, columns, operations, condition, durable, rows, name } = options;
  if ((channel ?? columns ?? operations ?? condition ?? durable ?? rows ?? name) !== undefined) {
    throw new UsageError("Name the table that these options are for: pgherald watch <table> [options]");
  }
  const watches = await withSchema(options, ({ query }) => readWatches(query));
  if (options.json) print(toJson(watches));
  else if (watches.length) printWatches(watches);
  else notice("No table is watched. Start with: pgherald watch <table>");
}
