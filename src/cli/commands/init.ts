// `pgherald init`: writes a Worker, its configuration, local secrets and a starter page into a project.
import { randomBytes } from "node:crypto";
import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import type { Command } from "commander";
import { parseTopic, withWildcards } from "../../core/topics.ts";
import { parseAllowList } from "../../protocol/topic-list.ts";
import { channelList, examples } from "../arguments.ts";
import { Failure, UsageError } from "../failure.ts";
import { PACKAGE_DIR } from "../package.ts";
import { notice, paint, print, safe } from "../terminal.ts";
import { shellWord } from "../wording.ts";

const WRANGLER_FILES = ["wrangler.json", "wrangler.jsonc", "wrangler.toml"];

export function addInit(program: Command): void {
  program
    .command("init")
    .summary("write a Worker and a starter page into this project")
    .description(
      "Write a Worker, its wrangler.toml, local secrets and a starter page, and print the steps to run and " +
        "deploy them. No file is overwritten.",
    )
    .argument(
      "[channel...]",
      "what the page shows, open to anyone on your local Worker (default: orders)",
      channelList,
    )
    .option("--dir <path>", "the folder to write into", ".")
    .option("--name <name>", "the Worker's name (default: the folder's, with -herald)")
    .addHelpText("after", examples("pgherald init", "pgherald init invoices payments --dir realtime"))
    .action(init);
}

function workerName(dir: string, chosen: string | undefined): string {
  if (chosen === undefined) {
    const words =
      basename(resolve(dir))
        .toLowerCase()
        .slice(0, 40)
        .match(/[a-z0-9]+/g) ?? [];
    return [...words, "herald"].join("-");
  }
  if (/^[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?$/.test(chosen)) return chosen;
  throw new UsageError("--name takes up to 63 lower-case letters, digits and inner dashes.");
}

/** `text` in quotes that it does not hold, as `.dev.vars` has no escapes. */
function dotenvValue(text: string): string {
  const quote = ["'", "`"].find((mark) => !text.includes(mark));
  if (quote && !/[\n\r]/.test(text)) return quote + text + quote;
  throw new UsageError(`.dev.vars cannot hold ${JSON.stringify(text)}. Use plainer channel names.`);
}

function starterFiles(name: string, channels: string[]): Record<string, string> {
  const secret = (): string => randomBytes(32).toString("base64url");
  const read = (path: string): string => readFileSync(join(PACKAGE_DIR, path), "utf8");
  const template = (path: string, values: Record<string, string> = {}): string =>
    read(`templates/${path}`).replace(/__([A-Z]+)__/g, (_, key: string) => values[key] ?? "");
  return {
    // The configuration that the Worker is tested with, so that the two cannot drift apart.
    "wrangler.toml": read("wrangler.toml")
      .replace(/^name = .*/m, `name = "${name}"`)
      .replace(/^main = .*/m, 'main = "edge/worker.ts"')
      .replaceAll("docs/", "node_modules/pgherald/docs/")
      .concat(template("assets.toml")),
    "edge/worker.ts": template("edge/worker.ts"),
    "edge/public/index.html": template("edge/public/index.html", {
      TOPICS: JSON.stringify(parseAllowList(channels)).replaceAll("<", "\\u003c"),
    }),
    "edge/public/pgherald.js": read("dist/browser/pgherald.js"),
    ".dev.vars": template("dev.vars", {
      BRIDGE: secret(),
      JWT: secret(),
      CHANNELS: dotenvValue(channels.join(",")),
    }),
    ".gitignore": "node_modules/\n.wrangler/\n.dev.vars\n.env\n",
  };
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

function init(named: string[], options: { dir: string; name?: string }): void {
  const { dir } = options;
  const channels = named.length ? named : ["orders"];
  const files = starterFiles(workerName(dir, options.name), channels);
  const textOf = (file: string): string => readFileSync(join(dir, file), "utf8");

  // Beside another Worker, ours would be ignored, and a new .dev.vars would hide that Worker's .env.
  const config = WRANGLER_FILES.find((file) => existsSync(join(dir, file)));
  if (config && !(config === "wrangler.toml" && textOf(config).includes("edge/worker.ts"))) {
    throw new Failure(
      `${join(dir, config)} already exists and describes another Worker, so nothing was written. Give pgherald ` +
        "a folder of its own (pgherald init --dir realtime), or mount it in that Worker as node_modules/pgherald/docs/deploying.md shows.",
    );
  }

  for (const [file, text] of Object.entries(files)) {
    const path = join(dir, file);
    notice(create(path, text) ? `Created ${path}` : `Kept    ${path}, which already exists`);
  }
  if (!/^\W*\.dev\.vars/m.test(textOf(".gitignore"))) {
    notice("Add .dev.vars and .wrangler/ to your .gitignore: .dev.vars holds secrets.");
  }
  if (!textOf(".dev.vars").includes("HERALD_BRIDGE_SECRET")) {
    notice(
      "Add HERALD_BRIDGE_SECRET and HERALD_PUBLIC_CHANNELS to your .dev.vars: the Worker is closed without them.",
    );
  }
  printSteps(dir, channels);
}

function printSteps(dir: string, channels: string[]): void {
  const watched = channels.find((channel) => typeof parseTopic(channel) === "string");
  // The table of a template such as orders.{tenant_id} is guessed from its first plain part.
  const isTemplate = watched !== undefined && withWildcards(watched) !== watched;
  const table = isTemplate
    ? withWildcards(watched)
        .split(".")
        .find((part) => part !== "*")
    : watched;
  const channelFlag = isTemplate ? ` --channel ${shellWord(watched)}` : "";
  // Only the log can match patterns.
  const durable = parseAllowList(channels).some((topic) => typeof topic !== "string") ? " --durable" : "";
  const bridge = (url: string): string =>
    `npx pgherald bridge --edge ${url} --channels ${shellWord(channels.join(","))}${durable}`;
  const section = (title: string, steps: string[]): void => {
    print(`\n${paint("bold", title)}`);
    for (const step of steps) print(`  ${safe(step)}`);
  };
  section("To run it here, with DATABASE_URL set:", [
    ...(resolve(dir) === process.cwd() ? [] : [`cd ${shellWord(dir)}`]),
    `npx pgherald install && npx pgherald watch ${table ? shellWord(table) : "<table>"}${channelFlag}${durable}`,
    "npx wrangler dev",
    `${bridge("http://localhost:8787")}   # in a second terminal`,
    "Then open http://localhost:8787 and change a row.",
  ]);
  section("To deploy it:", [
    "npx wrangler deploy",
    "npx wrangler secret put HERALD_BRIDGE_SECRET   # a new, long, random value",
    "npx wrangler secret put HERALD_JWT_SECRET      # or set HERALD_PUBLIC_CHANNELS in wrangler.toml",
    "Then, near the database and with the same HERALD_BRIDGE_SECRET:",
    bridge("<the URL that deploy printed>"),
  ]);
}
