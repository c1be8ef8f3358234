// Checks the way from Postgres to a gateway: whether the modes agree, and whether the channel may leave the database.
import { parseTopic, RECHECK_CHANNEL, type Topic, topicText } from "../../core/topics.ts";
import { allows } from "../../protocol/topic-list.ts";
import type { LogReport } from "../database/log-reports.ts";
import type { Finding } from "../doctor/finding.ts";
import type { GatewayReport } from "../inspector/reports.ts";
import { shellWord } from "../output/wording.ts";
import { capitalized, patternOf, type Source } from "./sources.ts";

const carrier = (durable: boolean): string => (durable ? "the log" : "NOTIFY");

/** `log` is absent if this role may not read it. */
export function checkMode(
  topic: Topic,
  sources: readonly Source[],
  gateway: GatewayReport | undefined,
  log: LogReport | undefined,
): Finding[] {
  const check = "mode";
  const [first] = sources;
  if (!gateway) {
    if (!first) return [];
    const sends = `${capitalized(first.label)} sends through ${carrier(first.durable)}`;
    if (first.durable && log && !log.sequencer) {
      const fix = "Give --durable to the gateway or the bridge, or connect with durable: true.";
      return [{ check, status: "fail", message: `${sends}, which nobody reads.`, fix }];
    }
    return [
      {
        check,
        status: "ok",
        message: `${sends}, so its listeners must ${first.durable ? "" : "not "}be durable.`,
      },
    ];
  }
  const { feeder, durable } = gateway;
  const reads = `the ${feeder} reads ${carrier(durable)}`;
  const makeDurable =
    feeder === "Worker" ? "Set HERALD_DURABLE=true on the Worker." : `Start the ${feeder} with --durable.`;
  if (typeof topic !== "string" && !durable)
    return [
      { check, status: "fail", message: `A pattern needs durable mode, but ${reads}.`, fix: makeDurable },
    ];
  const unheard = sources.filter((source) => source.durable !== durable);
  if (!unheard.length)
    return [{ check, status: "ok", message: `${capitalized(reads)}${first ? ", and so hears it" : ""}.` }];
  return unheard.map((source) => ({
    check,
    status: unheard.length < sources.length ? "warn" : "fail",
    message: `${capitalized(source.label)} sends through ${carrier(source.durable)}, but ${reads}.`,
    fix: durable ? "Watch the table again with --durable." : makeDurable,
  }));
}

export function checkForwarding(
  topic: Topic,
  sources: readonly Source[],
  { feeder, allowed }: GatewayReport,
): Finding {
  const check = "forwarding";
  if (!allowed) return { check, status: "skip", message: `The ${feeder}'s list of channels is not known.` };
  const own = allowed.filter((name) => name !== RECHECK_CHANNEL);
  const entry = own.find((name) => allows([parseTopic(name)], topic));
  if (entry) {
    const what = entry === ">" ? "every channel" : entry;
    return { check, status: "ok", message: `The ${feeder} forwards ${what}.` };
  }
  const wanted = typeof topic === "string" && sources[0] ? patternOf(sources[0].template) : topicText(topic);
  return {
    check,
    status: "fail",
    message: `The ${feeder} does not forward it. It forwards ${own.join(", ") || "nothing"}.`,
    fix: `Add ${shellWord(wanted)} to ${feeder === "Worker" ? "HERALD_DATABASE_CHANNELS" : `the ${feeder}'s --channels`}.`,
  };
}
