// `pgherald rows`: shows the live rows of a channel, from Postgres or from a gateway.
import type { Command } from "commander";
import { connect } from "../../connect.ts";
import { sleep } from "../../core/async/time.ts";
import { Wakeup } from "../../core/async/wakeup.ts";
import { messageOf } from "../../core/errors.ts";
import { checkTopic, withWildcards } from "../../core/topics.ts";
import { type LiveRows, liveRows } from "../../live/live-rows.ts";
import { connectToEdge } from "../edge/client.ts";
import { UsageError } from "../failure.ts";
import { edgeOption, examples, list, urlOption } from "../input/arguments.ts";
import { type DatabaseOptions, requireDatabase } from "../input/settings.ts";
import { drawRows, type Row } from "../output/row-screen.ts";
import { drained, notice, print, toJson } from "../output/terminal.ts";
import { stopSignal } from "../serving/stopping.ts";

interface Options extends DatabaseOptions {
  orderBy?: string[];
  once?: boolean;
  edge?: URL;
  token?: string;
  json?: boolean;
}

const REDRAW_MS = 50;
/** A load that takes longer than this is probably waiting for a bridge. */
const PATIENCE_MS = 3_000;

export function addRows(program: Command): void {
  program
    .command("rows")
    .summary("show the live rows of a channel")
    .description(
      "Show the rows of a channel whose table is watched with --rows. A terminal gets a live table, and a pipe gets JSON lines.",
    )
    .argument("<channel>", "one channel, such as orders.42")
    .option(
      "--order-by <columns>",
      "sort by these columns; put - before a name to reverse it (default: the primary key)",
      list,
    )
    .option("--once", "print the current rows and exit")
    .addOption(edgeOption("read as a client of this Worker or Node gateway").conflicts("url"))
    .option("--token <jwt>", "the client's token, with --edge (default: HERALD_TOKEN)")
    .option("--json", "print JSON even on a terminal")
    .addOption(urlOption())
    .addHelpText(
      "after",
      examples("pgherald rows orders.42 --order-by=-total", "pgherald rows orders.42 --once | jq .new"),
    )
    .action(showRows);
}

async function showRows(channel: string, options: Options): Promise<void> {
  checkTopic(channel);
  if (withWildcards(channel) !== channel) {
    throw new UsageError(
      `${channel} is a template, and rows belong to one channel. Fill in its values, as in ${channel.replace(/\{[^}]*\}/g, "42")}.`,
    );
  }
  if (options.token !== undefined && !options.edge)
    throw new UsageError("--token works only with a Worker or gateway. Add --edge <url>.");
  const signal = stopSignal();
  // The error that ends the rows is the command's own, and is printed once.
  let rows: LiveRows<Row> | undefined;
  const shared = { signal, onError: (error: unknown) => error !== rows?.error && notice(messageOf(error)) };
  const hint = setTimeout(() => {
    if (options.edge) notice("Waiting for the rows. A Worker needs `pgherald bridge --durable` running.");
  }, PATIENCE_MS).unref();
  try {
    const herald = options.edge
      ? await connectToEdge(options.edge, options.token, shared)
      : await connect(requireDatabase(options).target, { ...shared, durable: true });
    try {
      rows = await liveRows<Row>(herald, channel, { orderBy: options.orderBy, signal });
      clearTimeout(hint);
      checkColumns(options.orderBy ?? [], rows.rows[0]);
      if (options.json || !process.stdout.isTTY) await printLines(rows, !!options.once, signal);
      else if (options.once) drawRows(channel, rows, { live: false });
      else await keepDrawing(channel, rows, signal);
      if (rows.error) throw rows.error;
    } finally {
      await herald.close();
    }
  } catch (error) {
    if (!signal.aborted) throw error;
  }
}

function checkColumns(orderBy: string[], row: Row | undefined): void {
  const unknown = row && orderBy.find((name) => !Object.hasOwn(row, name.replace(/^-/, "")));
  if (unknown)
    throw new UsageError(`--order-by names "${unknown}". The columns are ${Object.keys(row).join(", ")}.`);
}

/**
 * Prints the rows as inserts and then their changes. A `status` line follows each set of whole transactions. While the
 * pipe is full, a row's changes fold into one, so a slow reader costs no memory and still sees only whole transactions.
 */
async function printLines(live: LiveRows<Row>, once: boolean, signal: AbortSignal): Promise<void> {
  let due = new Map<unknown, { old: Row | null; new: Row | null }>(
    live.rows.map((row) => [row, { old: null, new: row }]),
  );
  const news = new Wakeup();
  live.on("status", news.wake);
  live.on("change", (changes) => {
    for (const change of changes) {
      const old = due.has(change.old) ? (due.get(change.old)?.old ?? null) : change.old;
      due.delete(change.old);
      // A row that is due stands under its newest object, which the next change to it names as `old`.
      if (old || change.new) due.set(change.new ?? {}, { old, new: change.new });
    }
    news.wake();
  });
  while (live.status !== "closed") {
    const [changes, { status }] = [[...due.values()], live];
    due = new Map();
    // Deletes go first, because a later insert may reuse the key.
    for (const change of [...changes.filter((each) => !each.new), ...changes.filter((each) => each.new)]) {
      print(
        toJson({
          op: change.old ? (change.new ? "update" : "delete") : "insert",
          new: change.new,
          old: change.old,
        }),
      );
      if (process.stdout.writableNeedDrain) await drained(signal);
    }
    if (once) return;
    print(toJson({ op: "status", status }));
    await drained(signal);
    await news.wait(Infinity, signal);
  }
}

async function keepDrawing(channel: string, live: LiveRows<Row>, signal: AbortSignal): Promise<void> {
  const news = new Wakeup();
  live.on("change", news.wake);
  live.on("status", news.wake);
  process.stdout.on("resize", news.wake);
  while (live.status !== "closed") {
    drawRows(channel, live, { live: true });
    await drained(signal);
    await sleep(REDRAW_MS, signal);
    await news.wait(Infinity, signal);
  }
}
