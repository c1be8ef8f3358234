// Prints what `doctor` and `explain` have found.
import type { Finding } from "../doctor/finding.ts";
import { paint, print, safe } from "./terminal.ts";

export function printFinding({ check, status, message, fix }: Finding): void {
  const style = ({ ok: "green", warn: "yellow", fail: "red", skip: "dim" } as const)[status];
  print(`${paint(style, status.padEnd(4))}  ${paint("bold", check.padEnd(10))}  ${safe(message)}`);
  if (fix) print(`${" ".repeat(18)}${paint("cyan", `→ ${fix}`)}`);
}
