// The doctor's checks of the schema `herald`: its version, grants, triggers, rules, the log and the groups.
import { messageOf } from "../../core/errors.ts";
import type { Query } from "../../drivers/sql-driver.ts";
import { type InstalledSchema, readSchema, schemaFault } from "../../schema/version.ts";
import {
  type GroupReport,
  grantStatement,
  type LogReport,
  type Rights,
  readGroups,
  readLog,
  readRights,
} from "../database/log-reports.ts";
import { readQueries } from "../database/queries.ts";
import { readWatches, tableName } from "../database/watches.ts";
import { counted, formatDuration, shellWord } from "../output/wording.ts";
import type { ChannelSource } from "./edge.ts";
import type { Finding, Report } from "./finding.ts";
import { checkQueries } from "./queries.ts";
import { checkRules } from "./rules.ts";
import { checkTriggers } from "./watches.ts";

/** A running sequencer takes milliseconds. */
const STALLED_MS = 60_000;

async function checkVersion(query: Query, needed: boolean): Promise<Finding> {
  const check = "schema";
  let schema: InstalledSchema;
  try {
    schema = await readSchema(query);
  } catch (error) {
    return { check: "grants", status: "fail", message: messageOf(error) };
  }
  if (schema.state === "ready")
    return { check, status: "ok", message: `The schema herald is at version ${schema.version}.` };
  const message = `The schema herald ${schemaFault(schema)}.`;
  const fix = schema.state === "new" ? "Upgrade the pgherald package." : "Run: pgherald install";
  if (schema.state !== "missing") return { check, status: "fail", message, fix };
  return {
    check,
    status: needed ? "fail" : "warn",
    message: `${message} Plain listen and notify work; watches and durable mode do not.`,
    fix,
  };
}

function checkGrants(rights: Rights, needsToListen: boolean): Finding {
  const lacking = (["listen", "publish"] as const).filter((right) => !rights[right]);
  if (!lacking.length)
    return { check: "grants", status: "ok", message: `${rights.role} may read the log and publish to it.` };
  const verbs = lacking.map((right) => (right === "listen" ? "read" : "publish to")).join(" or ");
  return {
    check: "grants",
    status: needsToListen && !rights.listen ? "fail" : "warn",
    message: `${rights.role} may not ${verbs} the log${rights.listen ? ". That is fine if it only listens" : ", which durable mode needs"}.`,
    fix: `As the schema's owner, run: ${lacking.map((right) => grantStatement(right, rights.role)).join(" ")}`,
  };
}

function checkLog({ backlog, backlogAgeMs, sequencer, messages }: LogReport, hasWriters: boolean): Finding {
  const check = "log";
  const waiting = `a backlog of ${counted(backlog, "message")}, the oldest from ${formatDuration(backlogAgeMs ?? 0)} ago`;
  if (!sequencer && (backlog || hasWriters)) {
    return {
      check,
      status: backlog ? "fail" : "warn",
      message: `Nobody reads the log, ${backlog ? `which has ${waiting}` : "and a watch writes to it"}. Plain listeners do not hear it.`,
      fix:
        "Start a reader: listen or bridge with --durable, or connect with durable: true. " +
        "To prune the log while there is none, schedule: select herald.maintain();",
    };
  }
  if ((backlogAgeMs ?? 0) > STALLED_MS) {
    const fix =
      "If this continues, restart the reader whose process id is in herald.log_status.sequencer_pid.";
    return { check, status: "warn", message: `A reader is connected, but the log has ${waiting}.`, fix };
  }
  return {
    check,
    status: "ok",
    message: `The log holds ${counted(messages, "message")}, and none is delayed.`,
  };
}

function checkGroup({ name, active, lag, deadLetters, missed }: GroupReport): Finding[] {
  const warning = (what: string, fix: string): Finding[] => [
    { check: "groups", status: "warn", message: `The group ${name} ${what}.`, fix },
  ];
  return [
    ...(!active && lag
      ? warning(
          `has no member, and ${counted(lag, "message")} to handle`,
          "Start a consumer, or delete the group with herald.drop_group.",
        )
      : []),
    ...(deadLetters
      ? warning(
          `has ${counted(deadLetters, "dead letter")}`,
          `Run: pgherald dead-letters --group ${shellWord(name)}`,
        )
      : []),
    ...(missed
      ? warning(
          `has lost ${counted(missed, "message")} to pruning`,
          "Raise group_retention in herald.settings.",
        )
      : []),
  ];
}

/** With `durable`, whatever a durable listener lacks is a failure. Gives what sends rows, and whether the log can be tried. */
export async function checkSchema(
  query: Query,
  durable: boolean,
  report: Report,
): Promise<{ sources: ChannelSource[]; logUsable: boolean }> {
  const version = await checkVersion(query, durable);
  report(version);
  if (version.status !== "ok") return { sources: [], logUsable: false };

  const watches = await readWatches(query);
  const hasWriters = watches.some((watch) => watch.durable);
  const rights = await readRights(query);
  report(checkGrants(rights, durable || hasWriters));
  for (const finding of await checkTriggers(query, watches)) report(finding);
  const queries = await readQueries(query);
  for (const finding of await checkQueries(query, queries)) report(finding);
  for (const finding of await checkRules(query)) report(finding);
  if (rights.listen) report(checkLog(await readLog(query), hasWriters));
  if (rights.read) {
    for (const finding of (await readGroups(query)).flatMap(checkGroup)) report(finding);
  }
  const sources = [
    ...watches.map((watch) => ({ ...watch, label: tableName(watch) })),
    ...queries.map(({ channel }) => ({ channel, durable: true, label: `the query ${channel}` })),
  ];
  return { sources, logUsable: rights.listen && rights.publish };
}
