// The rooms that have members, the fullest first.
import type { ReactNode } from "react";
import { counted } from "../../output/wording.ts";
import type { Activity } from "../reports.ts";
import { Card, Empty, Table } from "./parts.tsx";

export function Rooms({ rooms, lacking }: Activity): ReactNode {
  if (!rooms?.length) {
    return (
      <Card title="Rooms">
        <Empty>{rooms ? "Nobody is in a room. A room appears when a client calls joinRoom." : lacking}</Empty>
      </Card>
    );
  }
  return (
    <div className="pair">
      {rooms.map(({ room, count, members }) => (
        <Card
          key={room}
          title={room}
          aside={`${count > members.length ? `${members.length} of ` : ""}${counted(count, "member")}`}
        >
          <Table
            headings={["User", "State"]}
            rows={members.map(({ id, sub, state }) => [
              id,
              sub ?? <i>anonymous</i>,
              <code key="state">{state}</code>,
            ])}
          />
        </Card>
      ))}
    </div>
  );
}
