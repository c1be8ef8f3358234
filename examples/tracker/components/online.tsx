// Who is here: the members of the team's room.
"use client";
import { useHerald, useRoom } from "pgherald/react";
import type { Person } from "../db/schema.ts";
import { Avatar } from "./avatar.tsx";

export function Online({ team }: { team: Person[] }) {
  const { members, status } = useRoom(useHerald(), "team");
  const here = team.filter(({ id }) => members.some(({ sub }) => sub === id));
  return (
    <ul className="online" aria-label="Online" data-status={status}>
      {here.map((person) => (
        <li key={person.id} title={person.name} aria-label={person.name}>
          <Avatar person={person} />
        </li>
      ))}
    </ul>
  );
}
