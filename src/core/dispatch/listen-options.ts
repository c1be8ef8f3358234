// Checks the options of `listen` against what a driver can do.
import { parseCursor } from "../cursor.ts";
import type { Driver } from "../driver.ts";
import { checkNumber, HeraldError } from "../errors.ts";
import type { ListenOptions, ReaderOptions, SlowReader } from "../herald.ts";

const SLOW_READERS: readonly SlowReader[] = ["close", "neglect", "drop-oldest", "catch-up"];

export const needsLog = (what: string): HeraldError =>
  new HeraldError("UNSUPPORTED", `This connection cannot do ${what}. Use durable mode: { durable: true }.`);

/** Throws `INVALID_OPTION` or `UNSUPPORTED`. */
export function checkReaderOptions(driver: Driver, { slowReader, bufferSize }: ReaderOptions): void {
  checkNumber("bufferSize", bufferSize, 1, true);
  if (slowReader !== undefined && !SLOW_READERS.includes(slowReader)) {
    throw new HeraldError(
      "INVALID_OPTION",
      `slowReader is ${slowReader}. Use one of ${SLOW_READERS.join(", ")}.`,
    );
  }
  if (slowReader === "catch-up" && !driver.cursors) throw needsLog("catch-up");
}

/** Throws likewise, or gives the options with `since` trimmed, as one read from a file needs. */
export function checkListenOptions(driver: Driver, options: ListenOptions): ListenOptions {
  checkReaderOptions(driver, options);
  checkNumber("limit", options.limit, 1, true);
  checkNumber("concurrency", options.concurrency, 1, true);
  if (!options.since) return options;
  const since = String(options.since).trim();
  if (since && !driver.cursors) throw needsLog("since");
  if (!parseCursor(since)) {
    throw new HeraldError("INVALID_OPTION", "since is not a cursor. Pass a message's cursor unchanged.");
  }
  return { ...options, since };
}
