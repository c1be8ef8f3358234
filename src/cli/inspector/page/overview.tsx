// The first view: what is wrong, how busy the log is, and which channels and queries are at work.
import type { ReactNode } from "react";
import { counted, formatBytes, formatDuration } from "../../output/wording.ts";
import type { Activity, Setup } from "../reports.ts";
import { ago, Badge, Card, ChannelLink, count, Empty, Findings, Table } from "./parts.tsx";
import { linkTo } from "./place.ts";
import { Plot } from "./plot.tsx";
import { byWork, workText } from "./sources.tsx";

const LISTED = 8;

function FirstSteps({ isInstalled }: Setup): ReactNode {
  return (
    <Card title="Nothing is watched yet">
      <Empty>
        Give a table a channel, and it shows up here. A plain NOTIFY channel can be opened above as it is.
      </Empty>
      <pre>{`${isInstalled ? "" : "npx pgherald install\n"}npx pgherald watch <table> --rows`}</pre>
    </Card>
  );
}

function Plots({ log, moments }: Activity): ReactNode {
  if (!log || !moments) return null;
  const waiting = log.backlog ? `${count(log.backlog)} waiting` : "from write to log";
  const kept = `${counted(log.messages, "message")}, kept ${formatDuration(log.retentionMs)}`;
  return (
    <div className="plots">
      <Plot
        title="Messages a second"
        note="through the log"
        moments={moments}
        figure="perSecond"
        format={count}
      />
      <Plot title="Longest delay" note={waiting} moments={moments} figure="delayMs" format={formatDuration} />
      <Plot title="Size of the log" note={kept} moments={moments} figure="logBytes" format={formatBytes} />
    </div>
  );
}

function BusyChannels({ channels, lacking }: Activity): ReactNode {
  const busiest = channels?.toSorted((one, other) => other.messages - one.messages).slice(0, LISTED) ?? [];
  return (
    <Card title="Busy channels" aside="of the last 1,000 messages">
      {busiest.length ? (
        <Table
          headings={["Channel", "Share", "#Messages", "#Last"]}
          rows={busiest.map(({ channel, messages, ageMs }) => [
            channel,
            <ChannelLink key="name" channel={channel} />,
            <meter key="share" value={messages} max={busiest[0]?.messages} />,
            count(messages),
            ago(ageMs),
          ])}
        />
      ) : (
        <Empty>
          {channels ? "The log has no messages. Those of NOTIFY show once you open their channel." : lacking}
        </Empty>
      )}
    </Card>
  );
}

function Costs({ sources }: Setup): ReactNode {
  return (
    <Card
      title="Where the time goes"
      aside={<a href={linkTo({ view: "sources" })}>all {count(sources.length)}</a>}
    >
      <Table
        headings={["Source", "Kind", "#Open", "#Time"]}
        rows={sources
          .toSorted(byWork)
          .slice(0, LISTED)
          .map((source) => [
            source.template + source.from,
            <a key="name" className="name" href={linkTo({ view: "sources", channel: source.template })}>
              {source.template}
            </a>,
            <Badge key="kind" tone={source.kind === "query" ? "info" : "skip"}>
              {source.kind}
            </Badge>,
            source.open ? count(source.open.count) : "–",
            workText(source),
          ])}
      />
    </Card>
  );
}

export function Overview({ setup, activity }: { setup: Setup; activity: Activity }): ReactNode {
  const { findings, sources, isInstalled } = setup;
  const worstFirst = findings.toSorted(
    (one, other) => Number(other.status === "fail") - Number(one.status === "fail"),
  );
  return (
    <>
      <Plots {...activity} />
      {findings.length > 0 && (
        <Card title="Needs attention" aside={counted(findings.length, "finding")}>
          <Findings findings={worstFirst} first={4} />
        </Card>
      )}
      {isInstalled ? (
        <div className="pair">
          <BusyChannels {...activity} />
          {sources.length ? <Costs {...setup} /> : <FirstSteps {...setup} />}
        </div>
      ) : (
        <FirstSteps {...setup} />
      )}
    </>
  );
}
