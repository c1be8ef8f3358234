// The consumer groups with their lag, and the latest dead letters.
import type { ReactNode } from "react";
import { formatDuration } from "../../output/wording.ts";
import type { Activity } from "../reports.ts";
import { ago, Badge, Card, ChannelLink, ChannelLinks, count, Empty, Table } from "./parts.tsx";

export function Groups({ groups, deadLetters, lacking }: Activity): ReactNode {
  return (
    <>
      <Card title="Consumer groups">
        {groups?.length ? (
          <Table
            headings={["Group", "Member", "Channels", "#Lag", "#Oldest", "#Missed", "#Dead letters"]}
            rows={groups.map((group) => [
              group.name,
              <b key="name">{group.name}</b>,
              <Badge key="member" tone={group.active ? "ok" : "warn"}>
                {group.active ? "active" : "none"}
              </Badge>,
              <ChannelLinks key="channels" channels={group.channels} />,
              count(group.lag),
              group.lagMs === null ? "–" : formatDuration(group.lagMs),
              count(group.missed),
              count(group.deadLetters),
            ])}
          />
        ) : (
          <Empty>
            {groups ? "There are none. A group appears when its first consumer starts." : lacking}
          </Empty>
        )}
      </Card>
      {!!deadLetters?.length && (
        <Card title="Latest dead letters" aside="pgherald dead-letters retries or discards them">
          <Table
            headings={["#Id", "Group", "Channel", "Error", "Payload", "#Attempts", "#Failed"]}
            rows={deadLetters.map((letter) => [
              letter.id,
              letter.id,
              letter.group,
              <ChannelLink key="channel" channel={letter.channel} />,
              letter.error,
              <code key="payload">{letter.payload}</code>,
              letter.attempts,
              ago(Date.now() - letter.at),
            ])}
          />
        </Card>
      )}
    </>
  );
}
