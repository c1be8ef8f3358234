// The watches, queries and rules, each with its problems, its routes, its channels and its cost.
import { type ReactNode, useState } from "react";
import { covers, parseTopic } from "../../../core/topics.ts";
import { counted, formatDuration } from "../../output/wording.ts";
import type { Activity, Setup, SourceReport } from "../reports.ts";
import { Badge, Card, ChannelLinks, Empty, Table, useFirst } from "./parts.tsx";

export const byWork = (one: SourceReport, other: SourceReport): number =>
  (other.work?.ms ?? -1) - (one.work?.ms ?? -1);

export const workText = ({ work }: SourceReport): string => (work ? formatDuration(work.ms) : "–");

function Details({ source, latest }: { source: SourceReport; latest: readonly string[] }): ReactNode {
  const { problems, sql, routes, facts, open, work, pattern, kind } = source;
  const channels = open?.names.length
    ? open.names
    : latest.filter((name) => covers(parseTopic(pattern), name));
  const canOpen = kind !== "notify" || typeof parseTopic(pattern) === "string";
  return (
    <div className="details">
      {problems.map((problem) => (
        <p key={problem} className="note warn">
          {problem}
        </p>
      ))}
      {sql && <pre>{sql.trim()}</pre>}
      <dl>
        <dt>Channels</dt>
        <dd>
          {canOpen ? (
            <ChannelLinks channels={[pattern, ...channels.slice(0, 24)]} />
          ) : (
            "NOTIFY has no patterns, so open one by its name above."
          )}
        </dd>
        {routes.map(({ table, cost, indexes }) => [
          <dt key={table}>{table}</dt>,
          <dd key={`${table} route`}>
            A change {cost}.{indexes.length > 0 && <p className="fix">{indexes.join("; ")};</p>}
          </dd>,
        ])}
        {facts.map(([name, value]) => [<dt key={name}>{name}</dt>, <dd key={`${name} value`}>{value}</dd>])}
        {!!work?.times && <dt>Time</dt>}
        {!!work?.times && (
          <dd>
            {formatDuration(work.ms / work.times)} each, over {counted(work.times, sql ? "turn" : "call")}
          </dd>
        )}
      </dl>
    </div>
  );
}

function Source(props: { source: SourceReport; latest: readonly string[]; startsOpen: boolean }): ReactNode {
  const { source, latest, startsOpen } = props;
  const [isOpen, setOpen] = useState(startsOpen);
  const { template, from, kind, problems, open } = source;
  return (
    <details className="source" open={isOpen} onToggle={(event) => setOpen(event.currentTarget.open)}>
      <summary>
        <span className="name">{template}</span>
        <span className="from">{from}</span>
        <span className="badges">
          {problems.length > 0 && <Badge tone="warn">{counted(problems.length, "problem")}</Badge>}
          {open && <Badge tone={open.count ? "ok" : "skip"}>{open.count} open</Badge>}
          <Badge tone={kind === "query" ? "info" : "skip"}>{kind}</Badge>
        </span>
        <span className="number">{workText(source)}</span>
      </summary>
      {isOpen && <Details source={source} latest={latest} />}
    </details>
  );
}

/** `chosen` is the template to start with. */
export function Sources(props: { setup: Setup; activity: Activity; chosen: string | undefined }): ReactNode {
  const { setup, activity, chosen } = props;
  const [filter, setFilter] = useState(chosen ?? "");
  const words = filter.trim().toLowerCase();
  const matching = setup.sources
    .filter(({ template, from, kind }) => `${template} ${from} ${kind}`.toLowerCase().includes(words))
    .toSorted((one, other) => Math.sign(other.problems.length) - Math.sign(one.problems.length));
  const [shown, more] = useFirst(matching, 50);
  const latest = activity.channels?.map(({ channel }) => channel) ?? [];
  const search = (
    <input
      type="search"
      aria-label="Filter"
      placeholder="Filter"
      value={filter}
      onChange={(event) => setFilter(event.target.value)}
    />
  );
  return (
    <>
      <Card title="Watches and queries" aside={search}>
        {shown.map((source) => (
          <Source
            key={source.template + (source.sql ? "" : source.from)}
            source={source}
            latest={latest}
            startsOpen={source.template === chosen}
          />
        ))}
        {!shown.length && (
          <Empty>
            {words ? "None matches." : "There are none. Add one with pgherald watch or pgherald query."}
          </Empty>
        )}
        {more}
      </Card>
      {setup.rules.length > 0 && (
        <Card title="Access rules">
          <Table
            headings={["Template", "Function", "State"]}
            rows={setup.rules.map((rule) => [
              rule.template,
              <code key="template">{rule.template}</code>,
              <code key="function">{rule.function}</code>,
              rule.problem ?? "in force",
            ])}
          />
        </Card>
      )}
    </>
  );
}
