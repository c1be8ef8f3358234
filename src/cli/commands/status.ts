// `pgherald status`: what is watched, what is waiting, and who is connected.
import type { Command } from "commander";
import type { Query } from "../../drivers/sql-driver.ts";
import type { EdgeStats, HubStats, ServerStats } from "../../protocol/reports.ts";
import { type InstalledSchema, readSchema, schemaFault } from "../../schema/version.ts";
import {
  type GroupReport,
  grantStatement,
  type LogReport,
  readGroups,
  readLog,
  readQueueUsage,
  readRights,
} from "../database/log-reports.ts";
import { withDatabase } from "../database/open.ts";
import { type LiveQuery, printQueries, readQueries } from "../database/queries.ts";
import { printRules, type Rule, readRules } from "../database/rules.ts";
import { countTables, printWatches, readWatches, type Watch } from "../database/watches.ts";
import { fetchHealth, fetchServerStats, fetchStats, NO_SERVER_STATS } from "../edge/reports.ts";
import { edgeOption, examples, jsonOption, urlOption } from "../input/arguments.ts";
import { type DatabaseOptions, findDatabase, requireBridgeSecret } from "../input/settings.ts";
import { notice, paint, print, printTable, safe, toJson } from "../output/terminal.ts";
import { counted, formatBytes, formatDuration, formatShare } from "../output/wording.ts";

interface Options extends DatabaseOptions {
  edge?: URL;
  json?: boolean;
}

/** A part is null if the schema is missing or the role may not read it. */
interface DatabaseStatus {
  schemaVersion: number;
  schemaState: InstalledSchema["state"];
  queueUsage: number;
  watches: Watch[] | null;
  queries: LiveQuery[] | null;
  rules: Rule[] | null;
  log: LogReport | null;
  groups: GroupReport[] | null;
}

/** Without the secret, a gateway in Node tells only its health. */
type ServerStatus = Pick<ServerStats, "host" | "connected"> & Partial<ServerStats>;

export function addStatus(program: Command): void {
  program
    .command("status")
    .summary("show watches, the queue, the log, groups and sockets")
    .description(
      "Show the watched tables, the live queries, the access rules, the notification queue, the log and each consumer group.",
    )
    .addOption(
      edgeOption("also show the sockets of this Worker or Node gateway (needs HERALD_BRIDGE_SECRET)"),
    )
    .addOption(jsonOption())
    .addOption(urlOption())
    .addHelpText(
      "after",
      examples(
        "pgherald status --edge https://example.workers.dev",
        "pgherald status --json | jq .log.backlog",
      ),
    )
    .action(status);
}

async function readDatabase(query: Query): Promise<DatabaseStatus> {
  const { version: schemaVersion, state: schemaState } = await readSchema(query);
  const base = {
    schemaVersion,
    schemaState,
    queueUsage: await readQueueUsage(query),
    watches: null,
    queries: null,
    rules: null,
    log: null,
    groups: null,
  };
  if (schemaState !== "ready") return base;
  const visible = {
    ...base,
    watches: await readWatches(query),
    queries: await readQueries(query),
    rules: await readRules(query),
  };
  const { role, read, listen } = await readRights(query);
  if (read) return { ...visible, log: await readLog(query), groups: await readGroups(query) };
  const hidden = listen ? "the consumer groups" : "the log or its groups";
  notice(`${role} may not read ${hidden}. As the schema's owner, run: ${grantStatement("read", role)}`);
  return { ...visible, log: listen ? await readLog(query) : null };
}

const line = (label: string, text: string): void => print(`${paint("bold", label.padEnd(8))} ${safe(text)}`);

const withAge = (text: string, ageMs: number | null): string =>
  ageMs === null ? text : `${text} (oldest ${formatDuration(ageMs)})`;

function describeSchema(schema: InstalledSchema): string {
  if (schema.state === "missing") return "not installed: watches and durable mode need `pgherald install`";
  if (schema.state === "ready") return `version ${schema.version}`;
  return `${schemaFault(schema)}. ${schema.state === "new" ? "Upgrade pgherald." : "Run `pgherald install`."}`;
}

function printDatabase({
  schemaVersion,
  schemaState,
  queueUsage,
  watches,
  queries,
  rules,
  log,
  groups,
}: DatabaseStatus): void {
  line("Schema", describeSchema({ version: schemaVersion, state: schemaState }));
  line("Queue", `${formatShare(queueUsage)} used`);
  if (log) {
    line(
      "Log",
      `${counted(log.messages, "message")}, ${formatBytes(log.bytes)}, kept for ${formatDuration(log.retentionMs)}`,
    );
    const reader = log.sequencer ? "a reader is connected" : "no reader is connected";
    line("Backlog", `${withAge(counted(log.backlog, "message"), log.backlogAgeMs)}, ${reader}`);
  }
  if (watches) line("Watches", countTables(watches));
  if (watches?.length) printWatches(watches, "  ");
  if (queries?.length) {
    line("Queries", `${queries.length} defined`);
    printQueries(queries, "  ");
  }
  if (rules?.length) {
    line("Rules", counted(rules.length, "rule"));
    printRules(rules, "  ");
  }
  if (groups) line("Groups", counted(groups.length, "group"));
  if (groups?.length) {
    printTable(
      ["GROUP", "CHANNELS", "MEMBER", "LAG", "MISSED", "DEAD LETTERS"],
      groups.map((group) => [
        group.name,
        group.channels.join(","),
        group.active ? "active" : "none",
        withAge(String(group.lag), group.lagMs),
        group.missed,
        group.deadLetters,
      ]),
      "  ",
    );
  }
}

function describeHub(hub: HubStats): string {
  if (hub.unreachable) return "the Hub does not answer";
  const source = `${hub.source === "direct" ? "direct mode" : "bridge"} ${hub.connected ? "connected" : "not connected"}`;
  return `${source}${hub.durable ? ", durable" : ""}, ${counted(hub.channels, "channel")}`;
}

/** An older Worker reports no `cells`. */
function printEdge({ hub, cells = [hub], sockets, regions, gateways }: EdgeStats): void {
  line("Edge", cells.length > 1 ? counted(cells.length, "cell") : describeHub(hub));
  // Only its Hub can name a cell's Gateways, so without the Hub nobody has counted their sockets.
  const socketsIn = ({ cell, unreachable }: HubStats): number | string =>
    unreachable
      ? "unknown"
      : gateways.reduce((sum, gateway) => sum + (gateway.cell === cell ? gateway.sockets : 0), 0);
  const cellRows = cells.map((each) => [each.cell, socketsIn(each), describeHub(each)]);
  if (cells.length > 1) printTable(["CELL", "SOCKETS", "HUB"], cellRows, "  ");
  line("Sockets", counted(sockets, "socket"));
  const rows = Object.entries(regions).map(([region, count]) => [
    region,
    count,
    gateways.filter((gateway) => gateway.region === region).length,
  ]);
  if (rows.length) printTable(["REGION", "SOCKETS", "GATEWAYS"], rows, "  ");
}

function printServer(server: ServerStatus): void {
  const state = `Postgres ${server.connected ? "connected" : "not connected"}${server.durable ? ", durable" : ""}`;
  const { channels, sockets } = server;
  line("Gateway", `in Node, ${state}${channels === undefined ? "" : `, ${counted(channels, "channel")}`}`);
  if (sockets === undefined) notice(NO_SERVER_STATS);
  else line("Sockets", counted(sockets, "socket"));
}

/** Finds which host answers at `edge`, and gives the function that reads its figures. */
async function edgeReader(edge: URL): Promise<() => Promise<EdgeStats | ServerStatus>> {
  // Whatever keeps `/health` from answering is reported by the request for the figures.
  const health = await fetchHealth(edge).catch(() => undefined);
  if (health?.host === "node") {
    return async () =>
      (await fetchServerStats(edge)) ?? { host: "node", connected: health.ok, durable: health.durable };
  }
  const secret = requireBridgeSecret(edge);
  return () => fetchStats(edge, secret);
}

async function status(options: Options): Promise<void> {
  const readEdge = options.edge && (await edgeReader(options.edge));
  // A machine that cannot reach the database can still ask for the edge's status.
  const edgeOnly = options.edge && !findDatabase(options);
  const database = edgeOnly ? undefined : await withDatabase(options, ({ query }) => readDatabase(query));
  if (database && !options.json) printDatabase(database);
  const edge = await readEdge?.();
  if (options.json) print(toJson({ ...database, edge }));
  else if (edge && "host" in edge) printServer(edge);
  else if (edge) printEdge(edge);
}
