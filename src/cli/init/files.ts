// The files that `pgherald init` writes for each host. None is ever overwritten.
import { randomBytes } from "node:crypto";
import { mkdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { parseAllowList } from "../../protocol/topic-list.ts";
import { Failure, UsageError } from "../failure.ts";
import { notice } from "../output/terminal.ts";
import { CLIENT_FILE, PACKAGE_DIR } from "../package.ts";
import { findWranglerConfig } from "../serving/wrangler.ts";

/** Each file's text, by its path in the project. */
type Files = Record<string, string>;

export const NODE_PAGE = "herald/index.html";

const WORKER_PAGE = "edge/public/index.html";

const read = (...path: string[]): string => readFileSync(join(...path), "utf8");

const template = (path: string, values: Record<string, string> = {}): string =>
  read(PACKAGE_DIR, "templates", path).replace(/__([A-Z]+)__/g, (_, key: string) => values[key] ?? "");

const inScript = (value: unknown): string => JSON.stringify(value).replaceAll("<", "\\u003c");

/** A page that shows each message of `channels`. */
export const messagesPage = (channels: string[]): string =>
  template("messages.html", { TOPICS: inScript(parseAllowList(channels)) });

/** A page that shows the rows of a public channel, or of the channel that the token in its link grants. */
export const liveListPage = (publicChannel: string | undefined): string =>
  template("live-list.html", { CHANNEL: inScript(publicChannel ?? null) });

/** `text` in quotes that it does not hold, as `.dev.vars` has no escapes. */
function dotenvValue(text: string): string {
  const quote = ["'", "`"].find((mark) => !text.includes(mark));
  if (quote && !/[\n\r]/.test(text)) return quote + text + quote;
  throw new UsageError(
    `.dev.vars cannot hold ${JSON.stringify(text)}. Use channel names without quotes or line breaks.`,
  );
}

export const nodeFiles = (page: string): Files => ({ [NODE_PAGE]: page });

export const workerFiles = (page: string, name: string): Files => ({
  // The configuration that the Worker is tested with, so that the two cannot drift apart.
  "wrangler.toml": read(PACKAGE_DIR, "wrangler.toml")
    .replace(/^name = .*/m, `name = "${name}"`)
    .replace(/^main = .*/m, 'main = "edge/worker.ts"')
    .replaceAll("docs/", "node_modules/pgherald/docs/")
    .concat(template("assets.toml")),
  "edge/worker.ts": template("edge/worker.ts"),
  [WORKER_PAGE]: page,
  "edge/public/pgherald.js": read(CLIENT_FILE),
});

/** The local settings, which both hosts read. */
export function settingsFiles(publicChannels: string[]): Files {
  const secret = (): string => randomBytes(32).toString("base64url");
  return {
    ".dev.vars": template("dev.vars", {
      BRIDGE: secret(),
      JWT: secret(),
      CHANNELS: dotenvValue(publicChannels.join(",")),
    }),
    ".gitignore": "node_modules/\n.wrangler/\n.dev.vars\n.env\n",
  };
}

/** A path that does not exist yet is fine, because `writeFiles` makes it. */
export function refuseNonFolder(dir: string): void {
  try {
    if (statSync(dir).isDirectory()) return;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== "ENOTDIR") return;
  }
  throw new UsageError(`There is a file in the way of ${dir}. Give --dir a folder, or a name for a new one.`);
}

/** Beside another Worker, ours would be ignored, and a new `.dev.vars` would hide that Worker's `.env`. */
export function refuseOtherWorker(dir: string): void {
  const config = findWranglerConfig(dir);
  if (!config || (config === "wrangler.toml" && read(dir, config).includes("edge/worker.ts"))) return;
  throw new Failure(
    `${join(dir, config)} already exists and describes another Worker, so nothing was written. Give pgherald ` +
      "a folder of its own (pgherald init --dir realtime), or mount it in that Worker as node_modules/pgherald/docs/deploying.md shows.",
  );
}

/** Gives false if there is already something at `path`. */
function create(path: string, text: string): boolean {
  mkdirSync(dirname(path), { recursive: true });
  try {
    writeFileSync(path, text, { flag: "wx", mode: path.endsWith(".dev.vars") ? 0o600 : 0o666 });
    return true;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "EEXIST") return false;
    throw error;
  }
}

export function writeFiles(dir: string, files: Files): void {
  for (const [file, text] of Object.entries(files)) {
    const path = join(dir, file);
    notice(create(path, text) ? `Created ${path}` : `Kept    ${path}, which already exists`);
    // The page names its channels, so one from an earlier run goes on showing that run's.
    if ([NODE_PAGE, WORKER_PAGE].includes(file) && read(path) !== text)
      notice(`${path} may show other channels. For a new page, move it away and run this command again.`);
  }
  if (!/^\W*\.dev\.vars/m.test(read(dir, ".gitignore"))) {
    notice("Add .dev.vars and .wrangler/ to your .gitignore: .dev.vars holds secrets.");
  }
}
