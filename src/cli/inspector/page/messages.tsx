// A channel's messages, the newest first, with each gap where it stands in the stream.
import { type ReactNode, useEffect, useRef, useState } from "react";
import type { Change, Gap, GapReason, HeraldEvent, Message, Topic } from "../../../client.ts";
import { useHerald, useSubscription } from "../../../react.ts";
import { counted } from "../../output/wording.ts";
import type { History } from "../reports.ts";
import { Badge, Card, ChannelLink, clock, Empty, type Tone } from "./parts.tsx";
import { cut } from "./rows.tsx";

interface Arrival<Event = HeraldEvent> {
  readonly number: number;
  readonly at: number;
  readonly event: Event;
}

const KEPT = 200;
const DRAW_EVERY_MS = 200;

const GAPS: Record<GapReason, string> = {
  reconnect: "A connection was down, so messages may be missing here.",
  overflow: "This page was too slow, so messages are missing here.",
  expired: "The log no longer has what came here.",
  invalid: "A message here could not be read.",
  unreported: "The table may have changed here with no message, as in a migration.",
};

const TONES: Record<string, Tone> = {
  insert: "ok",
  update: "info",
  delete: "fail",
  truncate: "warn",
  reload: "warn",
};

const pairs = (row: object): string =>
  Object.entries(row)
    .map(([name, value]) => `${name}: ${JSON.stringify(value)}`)
    .join(", ");

/** A change of a row is put in few words. Any other payload is shown as it is. */
function summaryOf({ data, payload }: Message): { op?: string; text: string } {
  const change = data as Change | null;
  if (typeof change?.table !== "string" || typeof change.op !== "string" || !Object.hasOwn(TONES, change.op))
    return { text: payload };
  const { op, key, new: after, old: before } = change;
  if (!after || !before) return { op, text: pairs(after ?? key ?? before ?? {}) };
  const changes = Object.entries(after).flatMap(([name, value]) => {
    const [was, is] = [before[name], value].map((each) => JSON.stringify(each));
    return was === is ? [] : `${name}: ${was} → ${is}`;
  });
  return { op, text: [pairs(key ?? {}), ...changes].filter(Boolean).join(", ") };
}

function MessageLine({ at, event, withChannel }: Arrival<Message> & { withChannel: boolean }): ReactNode {
  const [isOpen, setOpen] = useState(false);
  const { op, text } = summaryOf(event);
  return (
    <details onToggle={({ currentTarget }) => setOpen(currentTarget.open)}>
      <summary>
        <time>{clock(at)}</time>
        {op && <Badge tone={TONES[op]}>{op}</Badge>}
        {withChannel && <ChannelLink channel={event.channel} />}
        <code>{cut(text)}</code>
      </summary>
      {isOpen && <pre>{cut(event.payload, 100_000)}</pre>}
    </details>
  );
}

const GapLine = ({ at, event }: Arrival<Gap>): ReactNode => (
  <p className="gap">
    <time>{clock(at)}</time>
    <b>gap: {event.reason}</b>
    {GAPS[event.reason]} {event.dropped ? `(${counted(event.dropped, "message")})` : ""}
  </p>
);

export function Messages({ topic, history }: { topic: Topic; history: History | undefined }): ReactNode {
  const arrived = useRef({ list: [] as Arrival[], messages: 0, events: 0 });
  const [shown, setShown] = useState<readonly Arrival[]>([]);
  const [isPaused, setPaused] = useState(false);
  const take = (event: HeraldEvent): void => {
    const so = arrived.current;
    // The stream starts with the messages of `history`, whose times the log has given.
    const logged = event.type === "message" ? history?.times[so.messages++] : history?.times[so.messages];
    so.list = [{ number: so.events++, at: logged ?? Date.now(), event }, ...so.list.slice(0, KEPT - 1)];
  };
  const { live, connected, error } = useSubscription(useHerald(), topic, take, { since: history?.since });
  useEffect(() => {
    if (isPaused) return;
    const drawing = setInterval(() => setShown(arrived.current.list), DRAW_EVERY_MS);
    return () => clearInterval(drawing);
  }, [isPaused]);

  const isLive = live && connected;
  const aside = (
    <>
      <button type="button" onClick={() => setPaused(!isPaused)}>
        {isPaused ? "Resume" : "Pause"}
      </button>
      <Badge tone={error ? "fail" : isLive && !isPaused ? "ok" : "warn"}>
        {error ? "closed" : isPaused ? "paused" : isLive ? "live" : "waiting"}
      </Badge>
    </>
  );
  return (
    <Card title="Messages" aside={aside}>
      {error && <p className="note fail">{error.message}</p>}
      {isLive && !shown.length && <Empty>Listening. The next message shows up here.</Empty>}
      <div className="messages tall">
        {shown.map(({ event, ...arrival }) =>
          event.type === "gap" ? (
            <GapLine key={arrival.number} {...arrival} event={event} />
          ) : (
            <MessageLine
              key={arrival.number}
              {...arrival}
              event={event}
              withChannel={typeof topic !== "string"}
            />
          ),
        )}
        {shown.length === KEPT && <Empty>Only the last {KEPT} are shown.</Empty>}
      </div>
    </Card>
  );
}
