// Puts figures and verdicts into words, the same for the terminal and the manual.
import type { Figure, Verdict } from "./harness.ts";

export const formatNumber = (value: number): string =>
  value.toLocaleString("en-US", { maximumSignificantDigits: 3 });

export const formatSpread = ({ min, max }: Figure): string => `${formatNumber(min)}–${formatNumber(max)}`;

export function formatVerdict(verdict: Verdict, unit: string): string {
  const { subject, against, value, atLeast, atMost, orUnder, met } = verdict;
  const amount = (number: number): string => `${formatNumber(number)}${against ? "×" : ` ${unit}`}`;
  const measured = `${subject}: ${amount(value)}${against ? ` ${against}` : ""}`;
  if (atLeast === undefined && atMost === undefined) return measured;
  const bound = atLeast === undefined ? `at most ${amount(atMost as number)}` : `at least ${amount(atLeast)}`;
  return `${measured}; target ${bound}${orUnder ? ` or under ${orUnder} ${unit}` : ""}, ${met ? "met" : "MISSED"}`;
}
