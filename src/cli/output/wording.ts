// Puts numbers, times and arguments into the form that people read and type.

/** "1 message", "12,000 messages". */
export const counted = (count: number, noun: string): string =>
  `${count.toLocaleString("en-US")} ${noun}${count === 1 ? "" : "s"}`;

function scaled(value: number, units: [name: string, size: number][]): string {
  const [name, size] = units.findLast(([, size]) => value >= size) ?? units[0] ?? ["", 1];
  return `${Number((value / size).toFixed(value / size < 10 ? 1 : 0))} ${name}`;
}

export const formatBytes = (bytes: number): string =>
  scaled(
    bytes,
    ["bytes", "KiB", "MiB", "GiB", "TiB"].map((name, power) => [name, 1024 ** power]),
  );

export const UNITS_MS = { ms: 1, s: 1_000, m: 60_000, h: 3_600_000, d: 86_400_000 };

export const formatDuration = (ms: number): string =>
  scaled(
    ms,
    Object.entries(UNITS_MS).map(([name, size]) => [name === "m" ? "min" : name, size]),
  );

export const formatShare = (share: number): string =>
  share > 0 && share < 0.0001 ? "under 0.01%" : `${Number((share * 100).toFixed(2))}%`;

/** `word` as one argument of a command that the user may paste. */
export const shellWord = (word: string): string =>
  /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", `'\\''`)}'`;
