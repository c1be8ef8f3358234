// `pgherald dead-letters`: lists the messages that consumer groups gave up on, and retries or discards them.
import { type Command, InvalidArgumentError, Option } from "commander";
import type { Query } from "../../drivers/sql-driver.ts";
import { grantStatement, readRights } from "../database/log-reports.ts";
import { withSchema } from "../database/open.ts";
import { Failure, UsageError } from "../failure.ts";
import { examples, jsonOption, list, urlOption, wholeNumber } from "../input/arguments.ts";
import type { DatabaseOptions } from "../input/settings.ts";
import { notice, print, printTable, toJson } from "../output/terminal.ts";
import { counted, formatDuration } from "../output/wording.ts";

interface Options extends DatabaseOptions {
  group?: string;
  id?: string[];
  limit: number;
  retry?: boolean;
  discard?: boolean;
  json?: boolean;
}

interface DeadLetter {
  id: number;
  group: string;
  channel: string;
  payload: string;
  cursor: string;
  attempts: number;
  error: string;
  failedAt: string;
  retrying: boolean;
}

/** Takes the group as $1 and the ids as $2. A null stands for all. */
const CHOSEN = `from herald.dead_letters
  where ($1::text is null or group_name = $1) and ($2::text is null or id = any ($2::text::bigint[]))`;

function idList(text: string, previous?: string[]): string[] {
  const ids = list(text, previous);
  if (ids.every((id) => /^\d{1,18}$/.test(id))) return ids;
  throw new InvalidArgumentError("Use the numbers in the list's ID column.");
}

export function addDeadLetters(program: Command): void {
  program
    .command("dead-letters")
    .summary("list and retry the messages that groups gave up on")
    .description(
      "List the messages that consumer groups gave up on, oldest first. You can also retry or discard them.",
    )
    .option("--group <name>", "select only this group's messages")
    .option("--id <list>", "select only the dead letters with these ids", idList)
    .addOption(
      new Option("--retry", "deliver the selected messages to their groups again").conflicts([
        "discard",
        "limit",
      ]),
    )
    .addOption(
      new Option("--discard", "delete the selected messages permanently (needs --group or --id)").conflicts(
        "limit",
      ),
    )
    .option("--limit <n>", "list at most this many", wholeNumber(1), 100)
    .addOption(jsonOption())
    .addOption(urlOption())
    .addHelpText(
      "after",
      examples(
        "pgherald dead-letters --group billing",
        "pgherald dead-letters --group billing --retry",
        "pgherald dead-letters --id 17,18 --discard",
      ),
    )
    .allowExcessArguments()
    .action(run);
}

function run(options: Options, { args: [word] }: Command): Promise<void> {
  const { group, id } = options;
  if (word !== undefined) {
    const flag = ["retry", "discard"].includes(word)
      ? word
      : `${/^\d+$/.test(word) ? "id" : "group"} ${word}`;
    throw new UsageError(
      `dead-letters takes only flags. ${word === "list" ? "With none, it lists." : `Did you mean --${flag}?`}`,
    );
  }
  if (options.discard && group === undefined && !id) {
    throw new UsageError("--discard cannot be undone, so it needs a selection. Add --group or --id.");
  }
  const chosen = [group ?? null, id ? `{${id.join(",")}}` : null];
  return withSchema(options, async ({ query }) => {
    await checkChoice(query, options);
    if (!options.retry && !options.discard) return show(query, chosen, options);
    const [row] = await query<{ count: number }>(
      `select herald.${options.retry ? "retry" : "discard"}_dead_letters($1::text, $2::text::bigint[]) as count`,
      chosen,
    );
    const count = row?.count ?? 0;
    if (options.json) print(toJson({ [options.retry ? "retried" : "discarded"]: count }));
    else if (options.retry) notice(`Queued ${counted(count, "dead letter")} for a retry.`);
    else notice(`Discarded ${counted(count, "dead letter")}.`);
  });
}

/** A mistyped group or id must be an error, or the user would conclude that there are no dead letters. */
async function checkChoice(query: Query, { group, id }: Options): Promise<void> {
  const { role, read } = await readRights(query);
  if (!read) {
    throw new Failure(
      `${role} may not read dead letters. As the schema's owner, run: ${grantStatement("read", role)}`,
    );
  }
  const groups = (await query<{ name: string }>("select name from herald.groups order by 1")).map(
    ({ name }) => name,
  );
  if (group !== undefined && !groups.includes(group)) {
    throw new Failure(`There is no group "${group}". The groups are: ${groups.join(", ") || "none yet"}.`);
  }
  if (!id) return;
  const missing = await query<{ id: string }>(
    `select id::text from (select unnest($2::text::bigint[]) as id except select id ${CHOSEN}) absent order by 1`,
    [group ?? null, `{${id.join(",")}}`],
  );
  if (missing.length) {
    const where = group === undefined ? "" : ` in the group "${group}"`;
    throw new Failure(
      `There is no dead letter ${missing.map((row) => row.id).join(" or ")}${where}. Nothing was changed.`,
    );
  }
}

const shortened = (text: string): string =>
  text.length > 40 ? `${[...text.slice(0, 80)].slice(0, 39).join("")}…` : text;

async function show(query: Query, chosen: (string | null)[], { limit, json }: Options): Promise<void> {
  const letters = await query<DeadLetter>(
    `select id::float8, group_name as "group", channel, ${json ? "payload" : "left(payload, 80) as payload"}, cursor,
       attempts, error, to_json(failed_at) as "failedAt", retrying
     ${CHOSEN} order by id limit $3::text::bigint`,
    [...chosen, String(limit)],
  );
  if (json) print(toJson(letters));
  else if (!letters.length) notice("There are no dead letters.");
  else {
    printTable(
      ["ID", "GROUP", "CHANNEL", "FAILED", "ATTEMPTS", "ERROR", "PAYLOAD"],
      letters.map((letter) => [
        letter.id,
        letter.group,
        letter.channel,
        letter.retrying
          ? "(retrying)"
          : `${formatDuration(Math.max(0, Date.now() - Date.parse(letter.failedAt)))} ago`,
        letter.attempts,
        shortened(letter.error.split("\n")[0] ?? ""),
        shortened(letter.payload),
      ]),
    );
  }
  const [all] = await query<{ total: number }>(`select count(*)::float8 as total ${CHOSEN}`, chosen);
  if (all && all.total > letters.length)
    notice(`Showing ${letters.length} of ${all.total}. Raise --limit to see more.`);
}
