// What a running gateway says of one user: their sessions, their refusals, and its verdict on their token.
import { settlesWithin } from "../../core/async/time.ts";
import { HeraldError, messageOf } from "../../core/errors.ts";
import { covers, parseTopic, type Topic, topicText } from "../../core/topics.ts";
import type { Inspection, RecordedRefusal, SessionReport } from "../../protocol/inspection.ts";
import type { Finding } from "../doctor/finding.ts";
import { connectToEdge } from "../edge/client.ts";
import { counted, formatDuration } from "../output/wording.ts";

const TRIAL_MS = 5_000;
const LISTED = 10;

/** Subscribes with the token, as its client would. Gives the step that failed, if one did. */
export async function tryToken(
  edge: URL,
  token: string,
  topic: Topic,
): Promise<{ step: "token" | "channel"; error: HeraldError } | undefined> {
  const ended = new AbortController();
  let step: "token" | "channel" = "token";
  const trying = (async () => {
    const client = await connectToEdge(edge, token, { signal: ended.signal, onError() {} });
    await client.refreshToken();
    step = "channel";
    await client.listen(topic);
  })();
  try {
    if (await settlesWithin(trying, TRIAL_MS)) return await trying.then(() => undefined);
    return { step, error: new HeraldError("TIMEOUT", `It gave no answer in ${formatDuration(TRIAL_MS)}.`) };
  } catch (error) {
    return {
      step,
      error: error instanceof HeraldError ? error : new HeraldError("CONNECTION_FAILED", messageOf(error)),
    };
  } finally {
    ended.abort();
  }
}

const listed = (names: readonly string[]): string =>
  names.slice(0, LISTED).join(", ") + (names.length > LISTED ? ` and ${names.length - LISTED} more` : "");

function describeSession({ gateway, subscribed, waiting, rooms }: SessionReport): string {
  const parts = [
    `${gateway ? `On ${gateway}, one` : "One"} is subscribed to ${listed(subscribed) || "nothing"}`,
    waiting.length && `waits for ${listed(waiting)}`,
    rooms.length && `is in the room ${listed(rooms)}`,
  ];
  return `${parts.filter(Boolean).join(", and ")}.`;
}

function describeRefusal({ at, count, channel, cause, unverified }: RecordedRefusal): string {
  const what = channel ?? (unverified ? "A token that claims this user" : "A token");
  const ago = formatDuration(Math.max(0, Date.now() - at));
  return `${what} was refused ${count > 1 ? `${count} times, last ` : ""}${ago} ago: ${cause}`;
}

const hearing =
  (topic: Topic) =>
  ({ subscribed }: SessionReport): boolean =>
    subscribed.some((name) => covers(parseTopic(name), topic));

/** Whether the gateway has forbidden the channel to the user of `inspection`, who has not got past that since. */
export const isStillForbidden = (topic: Topic, { sessions, refusals }: Inspection): boolean =>
  !sessions.some(hearing(topic)) &&
  refusals.some(({ channel, code }) => channel === topicText(topic) && code === "FORBIDDEN");

/** `inspection` is the result of a search for `sub`, or with no `sub` the whole. */
export function checkSessions(topic: Topic, sub: string | undefined, inspection: Inspection): Finding[] {
  const check = "sessions";
  const { sessions, sessionCount, refusals, unanswered } = inspection;
  const findings: Finding[] = [];
  const hears = hearing(topic);
  if (sub !== undefined && !sessionCount) {
    const fix =
      "Check that their page connects to this gateway, from an allowed origin, and sends a valid token.";
    findings.push({ check, status: "warn", message: `User ${sub} has no session.`, fix });
  } else if (sub !== undefined) {
    const has = `User ${sub} has ${counted(sessionCount, "session")}`;
    const details = sessions.slice(0, LISTED).map(describeSession).join(" ");
    const fix =
      "Compare those names with this one, and see what the client's listen or liveRows failed with.";
    findings.push(
      sessions.some(hears)
        ? { check, status: "ok", message: `${has}. ${details}` }
        : { check, status: "warn", message: `${has}, and none hears this channel. ${details}`, fix },
    );
  }
  const concerns = ({ channel }: RecordedRefusal): boolean =>
    channel === topicText(topic) || (channel === undefined && sub !== undefined);
  const others = sub === undefined ? [] : refusals.filter((one) => !concerns(one));
  for (const refusal of [...refusals.filter(concerns), ...others].slice(0, LISTED)) {
    // A refusal that the user has since got past is only history.
    const isCurrent = sub !== undefined && concerns(refusal) && !sessions.some(hears);
    const whose = sub === undefined && refusal.sub !== undefined ? `For user ${refusal.sub}, ` : "";
    findings.push({
      check: "refusals",
      status: isCurrent ? "warn" : "skip",
      message: whose + describeRefusal(refusal),
    });
  }
  if (unanswered)
    findings.push({
      check,
      status: "warn",
      message: `${counted(unanswered, "Durable Object")} did not answer, so this may not be all.`,
    });
  return findings;
}
