// Prints what to run after `pgherald init`.
import { parseTopic, withWildcards } from "../../core/topics.ts";
import { parseAllowList } from "../../protocol/topic-list.ts";
import { paint, print, safe } from "../output/terminal.ts";
import { shellWord } from "../output/wording.ts";
import { findWrangler } from "../serving/wrangler.ts";
import { NODE_PAGE } from "./files.ts";

export type Host = "node" | "cloudflare";

interface Starter {
  readonly host: Host;
  readonly port: number;
  /** The folder that was written to, unless the command was run in it. */
  readonly elsewhere: string | undefined;
  readonly channels: string[];
  /** Whether `init` has watched a table, which it does with rows and so in durable mode. */
  readonly isWatched: boolean;
  readonly tokens: [channel: string, token: string][];
}

/** That of `serve` and `dev`. */
export const DEFAULT_PORT = 8787;

function section(title: string, steps: string[]): void {
  print(`\n${paint("bold", title)}`);
  for (const step of steps) print(`  ${safe(step)}`);
}

function watchCommand(channels: string[]): string {
  const watched = channels.find((channel) => typeof parseTopic(channel) === "string");
  if (watched === undefined || withWildcards(watched) === watched) {
    return `npx pgherald watch ${watched ? shellWord(watched) : "<table>"}`;
  }
  // The table of a template such as orders.{tenant_id} is guessed from its first plain part.
  const table = withWildcards(watched)
    .split(".")
    .find((part) => part !== "*");
  return `npx pgherald watch ${table ? shellWord(table) : "<table>"} --channel ${shellWord(watched)}`;
}

export function printSteps({ host, port, elsewhere, channels, isWatched, tokens }: Starter): void {
  // Only the log can match patterns.
  const durable =
    isWatched || parseAllowList(channels).some((topic) => typeof topic !== "string") ? " --durable" : "";
  const feed = `--channels ${shellWord(channels.join(","))}${durable}`;
  const pageUrl = `http://127.0.0.1:${port}`;
  const portFlag = port === DEFAULT_PORT ? "" : ` --port ${port}`;
  const run =
    host === "node"
      ? [`npx pgherald serve --page ${NODE_PAGE}${durable}${portFlag}`]
      : [
          ...(findWrangler(".") ? [] : ["npm install --save-dev wrangler"]),
          `npx pgherald dev ${feed}${portFlag}`,
        ];
  section(`To run ${host === "node" ? "it" : "wrangler dev and the bridge"} here, with DATABASE_URL set:`, [
    ...(elsewhere ? [`cd ${shellWord(elsewhere)}`] : []),
    ...(isWatched ? [] : [`npx pgherald install && ${watchCommand(channels)}${durable}`]),
    ...run,
    ...(tokens.length ? [] : [`Then open ${pageUrl} and change a row.`]),
  ]);
  if (tokens.length) {
    section("Then open a link, and change a row. Each link has a token for one channel, valid for a day:", [
      ...tokens.map(([channel, token]) => `${channel}  ${pageUrl}/#token=${token}`),
      "For another token, run: npx pgherald token <channel>",
      "For links to another port, run init again with --port.",
    ]);
  }
  if (host === "node") {
    section("To run it inside your own server, or to deploy it:", [
      "See node_modules/pgherald/docs/server.md",
    ]);
    return;
  }
  section("To deploy it:", [
    "npx wrangler deploy",
    "npx wrangler secret put HERALD_BRIDGE_SECRET   # a new, long, random value",
    "npx wrangler secret put HERALD_JWT_SECRET      # or set HERALD_PUBLIC_CHANNELS in wrangler.toml",
    "Then, near the database and with the same HERALD_BRIDGE_SECRET:",
    `npx pgherald bridge --edge <the URL that deploy printed> ${feed}`,
  ]);
  section("To serve browsers from Node instead, with no Cloudflare:", ["Run init with --host node."]);
}
