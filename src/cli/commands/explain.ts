// `pgherald explain`: why a channel, or one user of it, gets nothing.
import type { Command } from "commander";
import { readSchema, schemaFault } from "../../schema/version.ts";
import { withDatabase } from "../database/open.ts";
import { readQueries } from "../database/queries.ts";
import { readWatches } from "../database/watches.ts";
import { type Finding, firstFault } from "../doctor/finding.ts";
import { edgeOption, examples, jsonOption, urlOption } from "../input/arguments.ts";
import { type DatabaseOptions, findDatabase } from "../input/settings.ts";
import type { GivenUser } from "../inspector/reports.ts";
import { printFinding } from "../output/findings.ts";
import { notice, print, toJson } from "../output/terminal.ts";

interface Options extends DatabaseOptions, GivenUser {
  edge?: URL;
  json?: boolean;
}

export function addExplain(program: Command): void {
  program
    .command("explain")
    .summary("find out why one channel or user gets nothing")
    .description(
      "Walk a channel's path from its watch or query to a user, and name the first thing that is wrong, with its fix.",
    )
    .argument("<channel>", "the channel's name, or a pattern")
    .option("--sub <name>", "the user, by the sub claim of their token")
    .option("--claims <json>", "the user, by all the claims of their token")
    .option("--token <jwt>", "the user, by their token")
    .addOption(
      edgeOption(
        "also ask this Worker or Node gateway about the channel and the user (needs HERALD_BRIDGE_SECRET)",
      ),
    )
    .addOption(jsonOption())
    .addOption(urlOption())
    .addHelpText(
      "after",
      examples(
        "pgherald explain orders.7",
        "pgherald explain team.7 --sub 42 --edge https://example.workers.dev",
      ),
    )
    .action(run);
}

async function walk(channel: string, options: Options): Promise<readonly Finding[]> {
  const [{ explain, readTopic }, { readUser }] = await Promise.all([
    import("../explain/explain.ts"),
    import("../explain/user.ts"),
  ]);
  const [topic, user, { edge }] = [readTopic(channel), readUser(options), options];
  const without = async (why: Finding): Promise<Finding[]> => [
    why,
    ...(await explain({ database: undefined, edge }, topic, user)).findings,
  ];
  if (edge && !findDatabase(options))
    return without({
      check: "database",
      status: "skip",
      message: "No database is named, so only the edge is asked.",
    });
  return withDatabase(options, async ({ query }) => {
    const schema = await readSchema(query);
    if (schema.state !== "ready") {
      return without({
        check: "schema",
        status: schema.state === "missing" ? "warn" : "fail",
        message: `The schema herald ${schemaFault(schema)}, so no watch, query or rule can be checked.`,
        fix: schema.state === "new" ? "Upgrade the pgherald package." : "Run: pgherald install",
      });
    }
    const catalog = { watches: await readWatches(query), queries: await readQueries(query) };
    return (await explain({ database: { query, catalog }, edge }, topic, user)).findings;
  });
}

async function run(channel: string, options: Options): Promise<void> {
  const findings = await walk(channel, options);
  const first = firstFault(findings);
  const ok = first?.status !== "fail";
  if (!ok) process.exitCode = 1;
  if (options.json) return print(toJson({ ok, first: first ?? null, findings }));
  for (const finding of findings) printFinding(finding);
  if (first)
    notice(
      `\n${ok ? "The first thing to look at" : "The first thing that is wrong"} (${first.check}): ${first.message}`,
    );
  else
    notice(
      `\nNothing is wrong${options.edge ? "" : " in the database. Add --edge <url> to check the gateway too"}.`,
    );
}
