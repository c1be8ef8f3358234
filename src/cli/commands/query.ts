// `pgherald query`: defines, lists and removes live queries.
import type { Command } from "commander";
import { messageOf } from "../../core/errors.ts";
import type { Query } from "../../drivers/sql-driver.ts";
import { splitList } from "../../protocol/topic-list.ts";
import { requireSchema } from "../../schema/version.ts";
import { type LockOptions, lockTimeoutOption, withLocks } from "../database/lock-waits.ts";
import { withSchema } from "../database/open.ts";
import { type LiveQuery, printQueries, readQueries } from "../database/queries.ts";
import { Failure, UsageError } from "../failure.ts";
import { examples, jsonOption, urlOption } from "../input/arguments.ts";
import { type QueryFile, type QuerySettings, readQueryFiles } from "../input/query-file.ts";
import { notice, print, toJson } from "../output/terminal.ts";

interface Options extends LockOptions, QuerySettings {
  remove?: string;
  json?: boolean;
}

export function addQuery(program: Command): void {
  program
    .command("query")
    .summary("make a SELECT the live rows of a channel, or list the queries")
    .description(
      "Define the live query in each .sql file, in place of any earlier one with its channel. A file holds one SELECT, " +
        'below comments such as "-- channel: board.{project}" and "-- key: id". With no file, list the queries.',
    )
    .argument("[files...]", ".sql files, folders of them, or - for standard input")
    .option("--channel <name>", "the channel, whose {name} parts are the query's $1, $2 and so on")
    .option("--key <list>", "the columns that tell the rows apart (default: none, for a single row)")
    .option("--role <role>", "run as this role, so that row-level security filters the rows")
    .option(
      "--every <interval>",
      'also run it this often, as in "1 minute", for a query that reads the clock',
    )
    .option("--remove <channel>", "remove the query with this channel")
    .addOption(lockTimeoutOption())
    .addOption(jsonOption())
    .addOption(urlOption())
    .addHelpText(
      "after",
      examples(
        "pgherald query queries/",
        "pgherald query board.sql --channel 'board.{project}' --key id",
        "pgherald query --remove 'board.{project}'",
        "pgherald query",
      ),
    )
    .action(run);
}

async function run(paths: string[], options: Options): Promise<void> {
  const { channel, key, role, every, remove } = options;
  const flags = Object.entries({ channel, key, role, every }).filter(([, value]) => value !== undefined);
  if (remove !== undefined && (paths.length || flags.length))
    throw new UsageError("--remove takes only a channel. Define other queries in a command of their own.");
  if (flags.length && !paths.length)
    throw new UsageError("Name the file that these options are for: pgherald query <file> [options]");
  if (remove !== undefined) return withLocks(options, ({ query }) => removeQuery(query, remove));

  const files = readQueryFiles(paths).map((file) => ({ ...file, ...Object.fromEntries(flags) }));
  checkChannels(files);
  const queries = files.length
    ? await withLocks(options, ({ query }) => defineAll(query, files))
    : await withSchema(options, ({ query }) => readQueries(query));
  if (options.json) print(toJson(queries));
  else if (queries.length) printQueries(queries);
  else notice("There is no live query. Start with: pgherald query <file>");
}

function checkChannels(files: QueryFile[]): void {
  const paths = new Map<string, string>();
  for (const { path, channel } of files) {
    if (channel === undefined)
      throw new UsageError(
        `${path} names no channel. Start it with "-- channel: name.{value}", or add --channel.`,
      );
    const template = channel.replace(/\{[^{}]*\}/g, "{}");
    const earlier = paths.get(template);
    if (earlier)
      throw new UsageError(`${earlier} and ${path} both have the channel ${channel}. Give each its own.`);
    paths.set(template, path);
  }
}

async function defineAll(query: Query, files: QueryFile[]): Promise<LiveQuery[]> {
  await requireSchema(query);
  const channels: string[] = [];
  for (const { path, sql, channel = "", key = "", role = null, every = null } of files) {
    const columns = splitList(key.trim().replace(/^\{(.*)\}$/, "$1")).map((name) =>
      name.replace(/^"(.*)"$/, "$1"),
    );
    const [defined] = await query<{ channel: string }>(
      `select herald.watch_query($1::text, $2::text, array(select json_array_elements_text($3::text::json)),
         $4::text::name, $5::text::interval) as channel`,
      [channel, sql, JSON.stringify(columns), role, every],
    ).catch((cause: unknown) => {
      throw Object.assign(new Failure(`${path}: ${messageOf(cause)}`), {
        hint: (cause as { hint?: string }).hint,
      });
    });
    channels.push(defined?.channel ?? "");
    notice(`Defined ${defined?.channel} from ${path}.`);
  }
  return (await readQueries(query)).filter(({ channel }) => channels.includes(channel));
}

async function removeQuery(query: Query, channel: string): Promise<void> {
  await requireSchema(query);
  const [row] = await query<{ was: boolean }>("select herald.unwatch_query($1::text) as was", [channel]);
  notice(row?.was ? `Removed the query ${channel}.` : `No query has the channel ${channel}. Nothing to do.`);
}
