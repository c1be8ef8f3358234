// The log of a command that runs until it is stopped: text on a terminal, and otherwise one JSON object a line.
import type { BridgeLogEntry } from "../../bridge/options.ts";
import { paint, print, safe, toJson } from "./terminal.ts";

export interface LogEntry extends BridgeLogEntry {
  readonly url?: string;
  /** Which part is speaking, for a command that runs several. */
  readonly source?: string;
}

export type Log = (entry: LogEntry) => void;

const logJson: Log = (entry) => print(toJson({ time: new Date(), ...entry }));

const logText: Log = ({ level, message, source }) => {
  const style = ({ info: "green", warn: "yellow", error: "red" } as const)[level];
  const time = paint("dim", new Date().toTimeString().slice(0, 8));
  const label = source ? `${paint("cyan", source.padEnd(6))}  ` : "";
  print(`${time}  ${paint(style, level.padEnd(5))}  ${label}${safe(message)}`);
};

export function openLog(json: boolean | undefined): Log {
  // Losing the reader of the log is no reason to stop carrying messages.
  process.stdout.removeAllListeners("error").on("error", () => {});
  return json || !process.stdout.isTTY ? logJson : logText;
}
