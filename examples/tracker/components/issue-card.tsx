// One issue, with the controls that edit it.
import type { Edit } from "../app/actions.ts";
import type { Card, Person } from "../db/schema.ts";
import { Avatar } from "./avatar.tsx";

export const STATUS_NAMES = { todo: "To do", doing: "In progress", done: "Done" };

const STEPS = {
  todo: { label: "Start", status: "doing" },
  doing: { label: "Finish", status: "done" },
  done: { label: "Reopen", status: "todo" },
} as const;

/** The server and the browser must write a date alike, wherever they are. */
const day = new Intl.DateTimeFormat("en-US", { month: "short", day: "numeric", timeZone: "UTC" });

export function IssueCard({ card, team, onEdit }: { card: Card; team: Person[]; onEdit(edit: Edit): void }) {
  const { label, status } = STEPS[card.status];
  return (
    <article className="card panel" aria-label={card.title}>
      <h3>{card.title}</h3>
      <p>
        {card.author} · {day.format(card.createdAt)}
        <button
          type="button"
          className="privacy"
          title="Only its author and its assignee see a private issue."
          aria-pressed={card.isPrivate}
          onClick={() => onEdit({ isPrivate: !card.isPrivate })}
        >
          {card.isPrivate ? "Private" : "Public"}
        </button>
      </p>
      <footer>
        <Avatar person={team.find(({ id }) => id === card.assigneeId)} />
        <select
          aria-label="Assignee"
          value={card.assigneeId ?? ""}
          onChange={({ target }) => onEdit({ assigneeId: target.value || null })}
        >
          <option value="">Nobody</option>
          {team.map(({ id, name }) => (
            <option key={id} value={id}>
              {name}
            </option>
          ))}
        </select>
        {/* By the second click of a double click, another card has moved under the pointer. */}
        <button type="button" className="step" onClick={({ detail }) => detail > 1 || onEdit({ status })}>
          {label}
        </button>
      </footer>
    </article>
  );
}
