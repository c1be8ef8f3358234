// `pgherald notify`: sends one message, or one for each line of standard input.
import { addAbortSignal } from "node:stream";
import type { Command } from "commander";
import { messageOf } from "../../core/errors.ts";
import { byteLength, checkTopic, MAX_CHANNEL_BYTES } from "../../core/topics.ts";
import { MAX_NOTIFY_CHANNEL_BYTES, MAX_NOTIFY_PAYLOAD_BYTES } from "../../drivers/notify-limits.ts";
import { Outbox } from "../../drivers/outbox.ts";
import { logDriver } from "../../log/driver.ts";
import { MAX_LOG_PAYLOAD_BYTES } from "../../log/publish.ts";
import { withDatabase, withSchema } from "../database/open.ts";
import { Failure } from "../failure.ts";
import { examples, urlOption } from "../input/arguments.ts";
import { type Line, LineReader } from "../input/lines.ts";
import type { DatabaseOptions } from "../input/settings.ts";
import { notice, progress } from "../output/terminal.ts";
import { counted, formatBytes, formatDuration } from "../output/wording.ts";
import { stopSignal } from "../serving/stopping.ts";

interface Options extends DatabaseOptions {
  durable?: boolean;
}

type Send = (payload: string) => Promise<void> | undefined;

const PROGRESS_EVERY_MS = 100;

const limitOf = (durable: boolean): { maxBytes: number; advice: string } =>
  durable
    ? { maxBytes: MAX_LOG_PAYLOAD_BYTES, advice: "Store it in a table and send its key." }
    : {
        maxBytes: MAX_NOTIFY_PAYLOAD_BYTES,
        advice: `Send a key instead, or add --durable, which allows ${formatBytes(MAX_LOG_PAYLOAD_BYTES)}.`,
      };

export function addNotify(program: Command): void {
  program
    .command("notify")
    .summary("send a message, or one for each line of standard input")
    .description(
      "Send the payload unchanged. With no payload, send each line of standard input that is not blank, in order.",
    )
    .argument("<channel>", "the channel's name, exactly as written")
    .argument("[payload]", "any text; put -- before one that starts with a dash")
    .option("--durable", "publish to the durable log instead of NOTIFY")
    .addOption(urlOption())
    .addHelpText(
      "after",
      examples(
        `pgherald notify orders '{"id": 7}'`,
        "pgherald notify refresh ''",
        "pgherald notify orders --durable < orders.jsonl",
      ),
    )
    .action(notify);
}

function notify(channel: string, payload: string | undefined, options: Options): Promise<void> {
  const durable = !!options.durable;
  checkTopic(channel, durable ? MAX_CHANNEL_BYTES : MAX_NOTIFY_CHANNEL_BYTES);
  const { maxBytes, advice } = limitOf(durable);
  const bytes = byteLength(payload ?? "");
  if (bytes > maxBytes) {
    throw new Failure(
      `The payload has ${bytes} bytes, and the limit is ${maxBytes}. ${advice} (PAYLOAD_TOO_LARGE)`,
    );
  }
  // Sending needs no listening connection, so it also works through a pooler in transaction mode.
  return (durable ? withSchema : withDatabase)(options, async (sql) => {
    const driver = durable ? logDriver(sql) : sql;
    const send: Send = (text) => driver.notify?.(channel, text, {});
    await (payload === undefined ? sendLines(send, durable) : send(payload));
  });
}

/** Lines are sent in order up to the first failure, so the user can resume at the line that an error names. */
async function sendLines(send: Send, durable: boolean): Promise<void> {
  const { maxBytes, advice } = limitOf(durable);
  const reader = new LineReader("standard input", maxBytes, advice);
  const signal = stopSignal();
  const start = performance.now();
  let shownAt = Number.NEGATIVE_INFINITY;
  let sent = 0;
  let lastSent = 0;
  let refusal: unknown;

  // The driver would send its next batch even after one fails, so it is given one batch at a time.
  const outbox = new Outbox(
    async (_, payloads) => {
      if (refusal) throw refusal;
      await Promise.all(payloads.map(send)).catch((error: unknown) => {
        refusal = error;
        throw error;
      });
    },
    { distinct: !durable },
  );
  const sendLine = async ({ number, text }: Line): Promise<void> => {
    await outbox.push("", text).catch((error: unknown) => {
      refusal ??= error;
      throw new Failure(`Sending failed at line ${number}: ${messageOf(error)}`);
    });
    sent++;
    lastSent = number;
    if (process.stdin.isTTY || performance.now() - shownAt < PROGRESS_EVERY_MS) return;
    shownAt = performance.now();
    progress(`Sending… ${counted(sent, "message")}`);
  };
  const sendChunk = async (chunk: Buffer, isLast: boolean): Promise<void> => {
    const sending: Promise<void>[] = [];
    try {
      for (const line of reader.read(chunk, isLast)) if (line.text.trim()) sending.push(sendLine(line));
    } finally {
      await Promise.all(sending);
    }
  };

  if (process.stdin.isTTY) notice("Type one message per line, and press Ctrl-D to finish.");
  try {
    for await (const chunk of addAbortSignal(signal, process.stdin)) await sendChunk(chunk, false);
    await sendChunk(Buffer.alloc(0), true);
  } catch (error) {
    const reason = (error as Error).name === "AbortError" ? "Interrupted." : messageOf(error);
    throw new Failure(
      `${reason}\nSent ${counted(sent, "message")}${sent ? `, up to line ${lastSent}` : ""}.`,
    );
  } finally {
    progress("");
  }
  if (!sent)
    notice("Sent nothing: standard input had no lines. For an empty message, pass '' as the payload.");
  else notice(`Sent ${counted(sent, "message")} in ${formatDuration(performance.now() - start)}.`);
}
