// Reads a live query from a .sql file, whose opening comments name its channel and its options.
import { readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { Failure } from "../failure.ts";
import { LineReader } from "./lines.ts";

const SETTINGS = ["channel", "key", "role", "every"] as const;

export type QuerySettings = Partial<Record<(typeof SETTINGS)[number], string>>;

export interface QueryFile extends QuerySettings {
  readonly path: string;
  readonly sql: string;
}

const MAX_FILE_BYTES = 1024 * 1024;

/** Each path is a file, a folder of .sql files, or `-` for standard input. */
export function readQueryFiles(paths: readonly string[]): QueryFile[] {
  return paths.flatMap((path) => {
    if (path === "-") return [parse("standard input", readFileSync(0))];
    const found = statSync(path, { throwIfNoEntry: false });
    if (!found) throw new Failure(`There is no file ${path}. Give a .sql file, or a folder of them.`);
    if (found.isDirectory()) {
      const names = readdirSync(path).filter((name) => /^[^.].*\.sql$/i.test(name));
      if (!names.length) throw new Failure(`The folder ${path} has no .sql file.`);
      return readQueryFiles(names.sort().map((name) => join(path, name)));
    }
    if (found.size > MAX_FILE_BYTES) throw new Failure(`${path} has over 1 MiB. A file holds one SELECT.`);
    return [parse(path, readFileSync(path))];
  });
}

/** Whether `word` is `setting` with one letter more or less, or with its letters in another order. */
function isSlipFor(word: string, setting: string): boolean {
  const sorted = (text: string): string => [...text].sort().join("");
  const shortened = (text: string): string[] =>
    [...text].map((_, at) => text.slice(0, at) + text.slice(at + 1));
  return (
    sorted(word) === sorted(setting) || shortened(word).includes(setting) || shortened(setting).includes(word)
  );
}

function parse(path: string, bytes: Buffer): QueryFile {
  const lines = [...new LineReader(path).read(bytes, true)];
  const settings: QuerySettings = {};
  for (const { text, number } of lines) {
    if (!/^\s*(--|$)/.test(text)) break;
    const [, word = "", value = ""] = /^\s*--\s*(\w+)\s*:(.*)$/.exec(text) ?? [];
    const name = SETTINGS.find((setting) => setting === word.toLowerCase());
    const meant = SETTINGS.find((setting) => isSlipFor(word.toLowerCase(), setting));
    if (!name && meant)
      throw new Failure(
        `Line ${number} of ${path} has "${word}", which is no setting. Write "${meant}", or reword the comment.`,
      );
    if (!name) continue;
    if (name in settings || !value.trim())
      throw new Failure(`Line ${number} of ${path} must be the only "${name}", and have a value.`);
    settings[name] = value.trim();
  }
  // A role that was passed over would show every user's rows.
  const late = lines.find(({ text }) => /^\s*(--|\/\*|\*)\s*role\s*[:=]/i.test(text));
  if (late && settings.role === undefined)
    throw new Failure(
      `Line ${late.number} of ${path} seems to name a role. Write "-- role: name" above the query.`,
    );
  // An editor on DOS, or `copy` on Windows, ends a file with Ctrl-Z.
  const sql = lines.map(({ text }) => text).join("\n");
  return { ...settings, path, sql: sql.endsWith("\x1a") ? sql.slice(0, -1) : sql };
}
