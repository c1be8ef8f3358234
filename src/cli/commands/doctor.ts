// `pgherald doctor`: finds out why messages do not arrive, and suggests a fix.
import type { Command } from "commander";
import { connect } from "../../connect.ts";
import { toSqlDriver } from "../../drivers/target.ts";
import { checkEdge } from "../doctor/edge.ts";
import type { Finding, Report } from "../doctor/finding.ts";
import { roundTrip, type Trip } from "../doctor/round-trip.ts";
import { checkSchema } from "../doctor/schema.ts";
import { checkServer } from "../doctor/server.ts";
import { connectToEdge } from "../edge/client.ts";
import { UsageError } from "../failure.ts";
import { edgeOption, examples, jsonOption, urlOption } from "../input/arguments.ts";
import {
  type DatabaseOptions,
  type FoundDatabase,
  findDatabase,
  requireDatabase,
} from "../input/settings.ts";
import { printFinding } from "../output/findings.ts";
import { notice, print, toJson } from "../output/terminal.ts";
import { counted } from "../output/wording.ts";

interface Options extends DatabaseOptions {
  durable?: boolean;
  edge?: URL;
  channel?: string;
  token?: string;
  json?: boolean;
}

export function addDoctor(program: Command): void {
  program
    .command("doctor")
    .summary("find out why messages do not arrive")
    .description(
      "Check each step from the database to a listener, time a real message, and suggest a fix for each problem.",
    )
    .option("--durable", "require durable mode, and time a message through the log")
    .addOption(edgeOption("also check this Worker and its bridge, or this Node gateway"))
    .option(
      "--channel <name>",
      "with --edge, time a message to a client; this channel's listeners get it too",
    )
    .option("--token <jwt>", "that client's token (default: HERALD_TOKEN)")
    .addOption(jsonOption())
    .addOption(urlOption())
    .addHelpText(
      "after",
      examples(
        "pgherald doctor",
        "pgherald doctor --durable --edge https://example.workers.dev --channel ping",
      ),
    )
    .action(doctor);
}

async function examine(found: FoundDatabase, options: Options, report: Report): Promise<void> {
  const { edge, channel, token } = options;
  const driver = toSqlDriver(found.target);
  const quiet = { onError: (): void => {} };
  const sender =
    (durable: boolean): Trip["send"] =>
    (...message) =>
      driver.query(`select ${durable ? "herald.publish" : "pg_notify"}($1::text, $2::text)`, message);
  try {
    const { reachable, delivers } = await checkServer(driver.query, found, report);
    const schema = reachable ? await checkSchema(driver.query, !!options.durable, report) : undefined;
    // This makes the doctor a reader of the log, so it comes after the check for one.
    if (options.durable && delivers && schema?.logUsable) {
      const trip = roundTrip({
        check: "durable",
        way: "through the log",
        channel: "pgherald.doctor",
        open: () => connect(found.target, { ...quiet, durable: true }),
        send: sender(true),
        fix: () =>
          "Check whether the session in herald.log_status.sequencer_pid, which numbers the messages, is stuck.",
      });
      report(await trip);
    }

    const hub = edge && (await checkEdge(edge, schema?.sources ?? [], report));
    if (edge && hub && reachable && channel !== undefined) {
      const trip = roundTrip({
        check: "client",
        way: "through the edge",
        channel,
        open: () => connectToEdge(edge, token, quiet),
        send: sender(hub.durable),
        fix: () =>
          "The channel must be in the --channels of the bridge or gateway, and in HERALD_PUBLIC_CHANNELS or the --token. " +
          "That bridge or gateway must be on this same database.",
      });
      report(await trip);
    }
  } finally {
    await driver.close();
  }
}

async function doctor(options: Options): Promise<void> {
  if (options.channel !== undefined && !options.edge)
    throw new UsageError("--channel works only with a Worker or gateway. Add --edge <url>.");
  const findings: Finding[] = [];
  const report: Report = (finding) => {
    findings.push(finding);
    if (!options.json) printFinding(finding);
  };

  if (options.edge && options.channel === undefined && !findDatabase(options)) {
    report({
      check: "database",
      status: "skip",
      message: "No database is named, so only the edge is checked.",
    });
    await checkEdge(options.edge, [], report);
  } else await examine(requireDatabase(options), options, report);

  const count = (status: Finding["status"]): number =>
    findings.filter((finding) => finding.status === status).length;
  if (options.json) print(toJson({ ok: !count("fail"), findings }));
  else notice(`\n${counted(count("fail"), "problem")}, ${counted(count("warn"), "warning")}.`);
  if (count("fail")) process.exitCode = 1;
}
