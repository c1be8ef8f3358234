// The inspector's page: its header, its tabs, and the view that the address names.
import { type ReactNode, useEffect } from "react";
import { createRoot } from "react-dom/client";
import { withWildcards } from "../../../core/topics.ts";
import { firstFault } from "../../doctor/finding.ts";
import { counted } from "../../output/wording.ts";
import type { Activity, Setup } from "../reports.ts";
import { Channel } from "./channel.tsx";
import { Gateway } from "./gateway.tsx";
import { Groups } from "./groups.tsx";
import { Overview } from "./overview.tsx";
import { Ask, Badge, Card, Empty } from "./parts.tsx";
import { goTo, linkTo, type Place, usePlace } from "./place.ts";
import { Rooms } from "./rooms.tsx";
import { Sources } from "./sources.tsx";
import { useAnswer } from "./use-answer.ts";

function View({ place, setup, activity }: { place: Place; setup: Setup; activity: Activity }): ReactNode {
  const { view, channel } = place;
  if (view === "sources") return <Sources key={channel} setup={setup} activity={activity} chosen={channel} />;
  if (view === "groups") return <Groups {...activity} />;
  if (view === "rooms") return <Rooms {...activity} />;
  return <Overview setup={setup} activity={activity} />;
}

function Inspector(): ReactNode {
  const place = usePlace();
  const { view = "overview", channel, sub } = place;
  const { result: edge } = useAnswer<string | null>("edge", {});
  const { result: setup, error: setupError } = useAnswer<Setup>("setup", {}, 3_000);
  const { result: activity, error: activityError } = useAnswer<Activity>("activity", {}, 2_000);
  const error = activityError ?? setupError;
  const findings = setup?.findings ?? [];
  useEffect(() => {
    const alert = error ? "(!) " : findings.length ? `(${findings.length}) ` : "";
    document.title = `${alert}${setup ? `${setup.database} · ` : ""}pgherald`;
  });

  const tabs: [view: string, label: string, count?: number | undefined][] = [
    ["overview", "Overview"],
    ["sources", "Sources", setup?.sources.length],
    ["groups", "Groups", activity?.groups?.length],
    ["rooms", "Rooms", activity?.rooms?.length],
    ["gateway", "Gateway"],
  ];
  // A list that changed every few seconds would close while someone picks from it.
  const suggestions = [
    ...new Set([
      ...(activity?.channels ?? []).map((one) => one.channel),
      ...(setup?.sources ?? []).map((one) => one.pattern),
    ]),
  ].sort();
  let content: ReactNode = !error && <Empty>Reading the database…</Empty>;
  if (view === "channel" && channel) content = <Channel key={channel} channel={channel} sub={sub} />;
  else if (view === "gateway" && edge) content = <Gateway edge={edge} sub={sub} />;
  else if (view === "gateway") {
    content = (
      <Card title="No gateway is named">
        <Empty>
          To see who is connected and who was refused, start the inspector with the address of your Worker or
          gateway.
        </Empty>
        <pre>HERALD_BRIDGE_SECRET=… npx pgherald inspect --edge localhost:8787</pre>
      </Card>
    );
  } else if (setup && activity) {
    content = (
      <div className={error ? "stack stale" : "stack"}>
        <View place={place} setup={setup} activity={activity} />
      </div>
    );
  }
  return (
    <>
      <header className="top">
        <a className="brand" href={linkTo({})}>
          <img src="icon.svg" alt="" />
          <b>pgherald</b>
          <span>{setup?.database}</span>
        </a>
        <nav>
          {tabs.map(([name, label, count]) => (
            <a key={name} href={linkTo({ view: name })} aria-current={name === view ? "page" : undefined}>
              {label} {!!count && <small>{count}</small>}
            </a>
          ))}
        </nav>
        <Ask
          label="Channel"
          hint="Channel or pattern"
          action="Open"
          list="channels"
          value={view === "channel" ? channel : undefined}
          onAsk={(text) => text && goTo({ view: "channel", channel: withWildcards(text), sub })}
        />
        <datalist id="channels">
          {suggestions.map((name) => (
            <option key={name} value={name} />
          ))}
        </datalist>
        <a className="health" href={linkTo({})}>
          {(error || setup) && (
            <Badge tone={error ? "fail" : (firstFault(findings)?.status ?? "ok")}>
              {error ? "offline" : findings.length ? counted(findings.length, "finding") : "healthy"}
            </Badge>
          )}
        </a>
      </header>
      <main className="stack">
        {error && (
          <p className="note fail" role="alert">
            {error} This page keeps trying.
          </p>
        )}
        {content}
      </main>
    </>
  );
}

createRoot(document.getElementById("root") as HTMLElement).render(<Inspector />);
