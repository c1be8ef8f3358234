// `pgherald init`: writes a starter page and local settings for either host, and can make a table a live list.
import { existsSync } from "node:fs";
import { basename, join, resolve } from "node:path";
import { type Command, Option } from "commander";
import { settingsReader } from "../../gateway/settings-reader.ts";
import { allows, parseAllowList } from "../../protocol/topic-list.ts";
import { type LockOptions, lockTimeoutOption } from "../database/lock-waits.ts";
import { signToken } from "../edge/sign-token.ts";
import { UsageError } from "../failure.ts";
import {
  liveListPage,
  messagesPage,
  nodeFiles,
  refuseNonFolder,
  refuseOtherWorker,
  settingsFiles,
  workerFiles,
  writeFiles,
} from "../init/files.ts";
import { prepareLiveTable } from "../init/live-table.ts";
import { DEFAULT_PORT, type Host, printSteps } from "../init/steps.ts";
import { channelList, examples, urlOption, wholeNumber } from "../input/arguments.ts";
import { findSetting, localWorkerSettings } from "../input/settings.ts";
import { notice } from "../output/terminal.ts";
import { UNITS_MS } from "../output/wording.ts";

interface Options extends LockOptions {
  host: Host;
  table?: string;
  tenant?: string;
  dir: string;
  port: number;
  name?: string;
}

/** Gives a setting as the host will see it. */
type ReadSetting = (name: string) => string | undefined;

export function addInit(program: Command): void {
  program
    .command("init")
    .summary("create a starter page and the files that it needs")
    .description(
      "Create a starter page and local settings, and print the steps to run them. For Cloudflare, also create a " +
        "Worker and its wrangler.toml. No file is overwritten, and only --table changes the database.",
    )
    .argument(
      "[channel...]",
      "the channels that the page shows; they need no token on this machine (default: orders)",
      channelList,
    )
    .addOption(
      new Option("--host <host>", "where the gateway for browsers runs")
        .choices(["node", "cloudflare"])
        .default("cloudflare"),
    )
    .option("--table <table>", "install the schema, watch this table, and show its rows on the page")
    .option("--tenant <column>", "with --table, give each value of this column a private channel")
    .option("--dir <path>", "the folder to write into", ".")
    .option(
      "--port <port>",
      "the port for the commands and links that it prints",
      wholeNumber(1, 65_535),
      DEFAULT_PORT,
    )
    .option("--name <name>", "the Worker's name (default: <folder name>-herald)")
    .addOption(lockTimeoutOption())
    .addOption(urlOption())
    .addHelpText(
      "after",
      examples(
        "pgherald init --host node --table orders",
        "pgherald init --table orders --tenant tenant_id",
        "pgherald init invoices payments --dir realtime",
      ),
    )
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
  throw new UsageError(
    "--name is not a valid name for a Worker. Use up to 63 lower-case letters, digits and dashes, with no dash at either end.",
  );
}

function checkOptions(named: string[], { host, table, tenant, name }: Options): void {
  if (tenant !== undefined && table === undefined)
    throw new UsageError("--tenant needs a table. Add --table <table>.");
  if (table !== undefined && named.length)
    throw new UsageError("--table chooses its own channel. Leave out either --table or the channel names.");
  if (name !== undefined && host === "node")
    throw new UsageError("--name is for a Worker. Leave it out with --host node.");
}

/** A `.dev.vars` that was there before has been kept, and may not suit the page. */
function checkSettings(
  setting: ReadSetting,
  host: Host,
  publicChannels: string[],
  privateChannels: string[],
): void {
  if (host === "cloudflare" && !setting("HERALD_BRIDGE_SECRET")) {
    notice("Add HERALD_BRIDGE_SECRET to your .dev.vars: without it, the Worker refuses every bridge.");
  }
  const open = parseAllowList(setting("HERALD_PUBLIC_CHANNELS") ?? "");
  const closed = publicChannels.filter((channel) =>
    parseAllowList([channel]).some((topic) => !allows(open, topic)),
  );
  if (closed.length)
    notice(
      `Add ${closed.join(",")} to HERALD_PUBLIC_CHANNELS in your .dev.vars: without it, the page may not listen.`,
    );
  const exposed = privateChannels.find((channel) => allows(open, channel));
  if (exposed)
    notice(
      `${exposed} is not private, because HERALD_PUBLIC_CHANNELS matches it. Remove it from that setting.`,
    );
}

/** For each channel, a token that grants it for a day. */
async function signTokens(
  setting: ReadSetting,
  channels: string[],
): Promise<[channel: string, token: string][]> {
  const secret = setting("HERALD_JWT_SECRET");
  if (!secret) {
    if (channels.length) notice("Add HERALD_JWT_SECRET to your .dev.vars: private channels need it.");
    return [];
  }
  const claims = { iss: setting("HERALD_JWT_ISSUER"), aud: setting("HERALD_JWT_AUDIENCE") };
  return Promise.all(
    channels.map(
      async (channel): Promise<[string, string]> => [
        channel,
        (await signToken({ ...claims, channels: [channel] }, secret, UNITS_MS.d)).signed,
      ],
    ),
  );
}

async function init(named: string[], options: Options): Promise<void> {
  const { host, dir, table } = options;
  checkOptions(named, options);
  const name = workerName(dir, options.name);
  refuseNonFolder(dir);
  refuseOtherWorker(dir);

  const live = table === undefined ? undefined : await prepareLiveTable(table, options.tenant, options);
  const channels = live ? [] : named.length ? named : ["orders"];
  const publicChannels = live?.publicChannel ? [live.publicChannel] : channels;
  const page = live ? liveListPage(live.publicChannel) : messagesPage(channels);
  writeFiles(dir, {
    ...(host === "node" ? nodeFiles(page) : workerFiles(page, name)),
    ...settingsFiles(publicChannels),
  });

  const elsewhere = resolve(dir) === process.cwd() ? undefined : dir;
  if (elsewhere && existsSync(".env") && !existsSync(join(dir, ".env")))
    notice(
      `Commands in ${dir} do not read this folder's .env. If it names your database, copy that line to ${join(dir, ".env")}.`,
    );
  process.chdir(dir);
  const setting: ReadSetting =
    host === "node"
      ? (key) => findSetting(key, { local: true })?.value
      : settingsReader(localWorkerSettings()).text;
  const privateChannels = live?.privateChannels ?? [];
  checkSettings(setting, host, publicChannels, privateChannels);
  const tokens = await signTokens(setting, privateChannels);
  printSteps({
    host,
    port: options.port,
    elsewhere,
    channels: live ? [live.channel] : channels,
    isWatched: !!live,
    tokens,
  });
}
