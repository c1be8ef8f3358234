// `pgherald listen`: prints the events of channels, from Postgres or from the edge.
import { type Command, Option } from "commander";
import { connect } from "../../connect.ts";
import { messageOf } from "../../core/errors.ts";
import type { Gap, HeraldEvent, Status } from "../../core/events.ts";
import type { Herald, HeraldOptions } from "../../core/herald.ts";
import { checkTopic, parseTopic, type Topic, topicText, withWildcards } from "../../core/topics.ts";
import { connectToEdge } from "../edge/client.ts";
import { UsageError } from "../failure.ts";
import { edgeOption, examples, urlOption, wholeNumber } from "../input/arguments.ts";
import { type DatabaseOptions, requireDatabase } from "../input/settings.ts";
import { drained, notice, paint, print, safe, toJson } from "../output/terminal.ts";
import { counted } from "../output/wording.ts";
import { stopSignal } from "../serving/stopping.ts";

interface Options extends DatabaseOptions {
  count?: number;
  durable?: boolean;
  since?: string;
  pattern?: boolean;
  edge?: URL;
  token?: string;
  json?: boolean;
}

type Listener = Omit<Herald, "notify">;

/** How many messages wait for a slow pipe before the rest become a gap. */
const BUFFER_SIZE = 100_000;

/** If the edge takes longer than this to confirm a subscription, it is probably waiting for a bridge. */
const PATIENCE_MS = 2_000;

export function addListen(program: Command): void {
  program
    .command("listen")
    .summary("print the messages that arrive on channels")
    .description(
      "Print the messages and gaps of channels. A terminal gets readable text, and a pipe gets one JSON event per line.",
    )
    .argument("<channel...>", "the names to listen on; with --durable or --edge, {column} matches any value")
    .option("-n, --count <n>", "exit after this many messages", wholeNumber(1))
    .addOption(new Option("--durable", "read the durable log instead of NOTIFY").conflicts("edge"))
    .option("--since <cursor>", "start after the message with this cursor (with --durable or --edge)")
    .option("--pattern", "read the names as patterns (with --durable or --edge)")
    .addOption(edgeOption("listen as a client of this Worker or Node gateway").conflicts("url"))
    .option("--token <jwt>", "the client's token, with --edge (default: HERALD_TOKEN)")
    .option("--json", "print JSON even on a terminal")
    .addOption(urlOption())
    .addHelpText(
      "after",
      examples(
        "pgherald listen orders refunds",
        "pgherald listen orders --count 1 | jq .data",
        "pgherald listen --durable --pattern 'orders.*' --since <cursor>",
        'pgherald listen orders --edge https://example.workers.dev --token "$TOKEN"',
      ),
    )
    .action(listen);
}

function topicsOf(names: string[], options: Options): Topic[] {
  for (const flag of ["since", "pattern"] as const) {
    if (options[flag] !== undefined && !options.durable && !options.edge) {
      throw new UsageError(
        `--${flag} does not work with plain LISTEN. Add --durable to read the log, or --edge.`,
      );
    }
  }
  if (options.token !== undefined && !options.edge)
    throw new UsageError("--token works only with a Worker or gateway. Add --edge <url>.");
  return [...new Set(names)].map((name) => {
    const isTemplate = withWildcards(name) !== name;
    const isPattern = options.pattern || (isTemplate && (options.durable || options.edge));
    const topic = isPattern ? { pattern: name } : name;
    checkTopic(topic);
    if (isPattern) return topic;
    if (isTemplate) {
      notice(
        `"${name}" is taken as a plain name, because LISTEN has no patterns. Fill in its values, or add --durable ` +
          "to hear all the channels of a durable watch.",
      );
    } else if (typeof parseTopic(name) !== "string") {
      notice(`"${name}" is taken as a plain name. To use it as a pattern, add --pattern.`);
    }
    return topic;
  });
}

async function open(options: Options, signal: AbortSignal): Promise<Listener> {
  const shared: HeraldOptions = {
    signal,
    bufferSize: BUFFER_SIZE,
    slowReader: options.durable || options.edge ? "catch-up" : "neglect",
    onError: (error) => notice(messageOf(error)),
  };
  if (options.edge) return connectToEdge(options.edge, options.token, shared);
  return connect(requireDatabase(options).target, { ...shared, durable: !!options.durable });
}

function describeGap({ reason, dropped }: Gap): string {
  const cause = {
    reconnect: "a connection was down",
    overflow: "the output was read too slowly",
    expired: "the cursor is too old, or from another log",
    invalid: "a payload was refused",
    unreported: "the table may have changed with no message",
  }[reason];
  return `gap (${reason}): ${dropped ? `missed ${counted(dropped, "message")}` : "messages may be missing"}, as ${cause}`;
}

function readable(event: HeraldEvent): string {
  const time = paint("dim", new Date().toTimeString().slice(0, 8));
  if (event.type === "gap") return `${time}  ${paint("yellow", describeGap(event))}`;
  const payload = event.payload ? safe(event.payload) : paint("dim", "(empty)");
  return `${time}  ${paint("cyan", event.channel)}  ${payload}${event.cursor ? paint("dim", `  ${event.cursor}`) : ""}`;
}

function asJson(event: HeraldEvent): string {
  if (event.type === "gap") return toJson(event);
  const { type, channel, payload, data, processId, cursor } = event;
  try {
    return toJson({ type, channel, payload, data, processId, cursor });
  } catch {
    // JSON can nest deeper than JSON.stringify goes. The payload still holds the whole message.
    return toJson({ type, channel, payload, processId, cursor });
  }
}

function report(status: Status): void {
  if (status.state === "disconnected") {
    const cause = status.error ? ` ${status.error.message}` : "";
    notice(
      status.source === "bridge"
        ? "The gateway has lost its bridge or its database. Waiting for it."
        : `Disconnected, and retrying.${cause}`,
    );
  } else if (status.state === "reconnected") notice("Reconnected.");
}

async function listen(names: string[], options: Options): Promise<void> {
  const topics = topicsOf(names, options);
  const format = options.json || !process.stdout.isTTY ? asJson : readable;
  const signal = stopSignal();
  let left = options.count ?? Number.POSITIVE_INFINITY;
  let herald: Listener | undefined;
  try {
    herald = await open(options, signal);
    const hint = setTimeout(() => {
      if (options.edge)
        notice("Waiting for the gateway to connect to Postgres. A Worker needs `pgherald bridge` running.");
    }, PATIENCE_MS);
    const subscription = await herald
      .listen(topics, { since: options.since?.trim(), signal })
      .finally(() => clearTimeout(hint));
    herald.on("status", report);
    notice(
      `Listening on ${topics.map(topicText).join(", ")}.${process.stdout.isTTY ? " Press Ctrl-C to stop." : ""}`,
    );

    for await (const events of subscription.batches()) {
      for (const event of events) {
        print(format(event));
        if (event.type === "message" && --left === 0) return;
        if (process.stdout.writableNeedDrain) await drained(signal);
      }
    }
  } catch (error) {
    if (!signal.aborted) throw error;
  } finally {
    await herald?.close();
  }
}
