// The gateways, their sessions and their refusals, for everyone or for one user.
import type { ReactNode } from "react";
import type { Inspection } from "../../../protocol/inspection.ts";
import { counted, formatBytes, formatDuration } from "../../output/wording.ts";
import type { GatewayReport } from "../reports.ts";
import { Ask, ago, Badge, Card, ChannelLink, ChannelLinks, count, Empty, Table, useFirst } from "./parts.tsx";
import { goTo, linkTo } from "./place.ts";
import { useAnswer } from "./use-answer.ts";

const UserLink = ({ sub }: { sub: string | undefined }): ReactNode =>
  sub === undefined ? <i>anonymous</i> : <a href={linkTo({ view: "gateway", sub })}>{sub}</a>;

function Refusals({ refusals }: Inspection): ReactNode {
  const [shown, more] = useFirst(refusals, 10);
  return (
    <Card title="Recent refusals" aside={shown.length > 0 && "a channel opens its explanation"}>
      {shown.length ? (
        <Table
          headings={["User", "Refused", "Cause", "#Times", "#Last"]}
          rows={shown.map(({ at, count: times, sub, unverified, channel, cause }, index) => [
            `${index}`,
            <span key="user">
              <UserLink sub={sub} /> {unverified && <Badge>unverified</Badge>}
            </span>,
            channel === undefined ? "the token" : <ChannelLink key="channel" channel={channel} sub={sub} />,
            cause,
            count(times),
            ago(Date.now() - at),
          ])}
        />
      ) : (
        <Empty>There are none.</Empty>
      )}
      {more}
    </Card>
  );
}

function Sessions({ sessions, sessionCount }: Inspection): ReactNode {
  const [shown, more] = useFirst(sessions, 10);
  const listed = sessionCount > sessions.length ? `${sessions.length} of ` : "";
  return (
    <Card title="Sessions" aside={listed + counted(sessionCount, "session")}>
      {shown.length ? (
        <Table
          headings={["User", "Subscribed to", "#Token ends in", "#Unread"]}
          rows={shown.map(
            ({ gateway, sub, claims, subscribed, waiting, rooms, expiresAt, bufferedBytes }, index) => [
              `${index}`,
              <span key="user">
                <UserLink sub={sub} /> {gateway && <Badge>{gateway}</Badge>}
              </span>,
              <div key="channels">
                <ChannelLinks channels={subscribed} sub={sub} />
                {rooms.length > 0 && <p>In the room {rooms.join(", ")}</p>}
                {waiting.length > 0 && <p>Waits for {waiting.join(", ")}</p>}
                {claims && <p className="fix">{JSON.stringify(claims)}</p>}
              </div>,
              expiresAt ? formatDuration(Math.max(0, expiresAt - Date.now())) : "–",
              formatBytes(bufferedBytes),
            ],
          )}
        />
      ) : (
        <Empty>There are none.</Empty>
      )}
      {more}
    </Card>
  );
}

function Gateways({ feeder, connected, durable, gateways }: GatewayReport): ReactNode {
  const state = connected
    ? `the ${feeder} reads ${durable ? "the log" : "NOTIFY"}`
    : `the ${feeder} is not connected`;
  return (
    <Card title="Gateways" aside={<Badge tone={connected ? "ok" : "fail"}>{state}</Badge>}>
      {gateways.length ? (
        <Table
          headings={["Gateway", "#Sockets", "#Deliveries", "#Refusals", "#Too slow"]}
          rows={gateways.map(({ name, sockets, deliveries, refusals, slowCloses }) => [
            name,
            name,
            ...[sockets, deliveries, refusals, slowCloses].map(count),
          ])}
        />
      ) : (
        <Empty>None reports a socket.</Empty>
      )}
    </Card>
  );
}

function OpenChannels({ channels }: Inspection): ReactNode {
  const [shown, more] = useFirst(channels, 5);
  return (
    <Card title="Open channels">
      {shown.length ? (
        <Table
          headings={["Channel", "#Subscribers"]}
          rows={shown.map(({ channel, subscribers }) => [
            channel,
            <ChannelLink key="name" channel={channel} />,
            count(subscribers),
          ])}
        />
      ) : (
        <Empty>Nobody is subscribed.</Empty>
      )}
      {more}
    </Card>
  );
}

/** Each question wakes a Worker's objects, so they are asked only while this view is shown. */
export function Gateway({ edge, sub }: { edge: string; sub: string | undefined }): ReactNode {
  const { result, error } = useAnswer<GatewayReport>("gateway", { sub }, 5_000);
  const inspection = result?.inspection;
  return (
    <>
      <div className="heading">
        <h1>{sub === undefined ? edge : `User ${sub}`}</h1>
        <Ask
          label="User"
          hint="Find a user by their sub"
          action="Find"
          value={sub}
          onAsk={(text) => goTo({ view: "gateway", sub: text })}
        />
      </div>
      {error && <p className="note fail">{error}</p>}
      {result?.lacking && <p className="note warn">{result.lacking}</p>}
      {!!inspection?.unanswered && (
        <p className="note warn">
          {counted(inspection.unanswered, "Durable Object")} did not answer, so this may not be all.
        </p>
      )}
      {result && sub === undefined && (
        <div className="pair">
          <Gateways {...result} />
          {inspection && <OpenChannels {...inspection} />}
        </div>
      )}
      {inspection && <Refusals {...inspection} />}
      {inspection && <Sessions {...inspection} />}
    </>
  );
}
