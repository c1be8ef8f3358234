// The user's board. An edit shows at once, and stays until the live rows have it or the server has refused it.
"use client";
import type { InitialRows } from "pgherald/client";
import { fromDrizzle } from "pgherald/drizzle";
import { useHerald, useLiveRows } from "pgherald/react";
import { type FormEvent, startTransition, useOptimistic, useState } from "react";
import { addIssue, type Edit, editIssue } from "../app/actions.ts";
import { board, type Card, issueStatus, MAX_TITLE_LENGTH, type Person } from "../db/schema.ts";
import { IssueCard, STATUS_NAMES } from "./issue-card.tsx";
import { useSave } from "./use-save.tsx";

const STATES = { live: "Live", stale: "Catching up", loading: "Loading", closed: "Stopped" };

export function Board({ initial, me, team }: { initial: InitialRows; me: Person; team: Person[] }) {
  const { rows, status, error, awaitTransaction } = useLiveRows(useHerald(), initial.channel, {
    initial,
    decode: fromDrizzle(board),
    orderBy: "-createdAt",
  });
  const [cards, show] = useOptimistic(rows);
  const { save, notice } = useSave(awaitTransaction);
  const [title, setTitle] = useState("");
  const [isPrivate, setPrivate] = useState(false);

  function add(event: FormEvent): void {
    event.preventDefault();
    const issue = { id: crypto.randomUUID(), title, isPrivate };
    const card: Card = { ...issue, status: "todo", assigneeId: null, author: me.name, createdAt: new Date() };
    setTitle("");
    startTransition(async () => {
      show((all) => (all.some(({ id }) => id === card.id) ? all : [card, ...all]));
      if (!(await save(addIssue(issue)))) setTitle((typed) => typed || title);
    });
  }

  function change(id: string, edit: Edit): void {
    startTransition(async () => {
      show((all) => all.map((card) => (card.id === id ? { ...card, ...edit } : card)));
      await save(editIssue(id, edit));
    });
  }

  return (
    <section className="board" aria-label="Board" data-status={status}>
      <form className="add panel" onSubmit={add}>
        <input
          aria-label="Title"
          placeholder="What needs doing?"
          maxLength={MAX_TITLE_LENGTH}
          required
          value={title}
          onChange={({ target }) => setTitle(target.value)}
        />
        <label>
          <input type="checkbox" checked={isPrivate} onChange={({ target }) => setPrivate(target.checked)} />
          Private
        </label>
        <button type="submit" className="primary">
          Add
        </button>
      </form>
      <p className="state" role="status">
        {error?.message ?? STATES[status]}
      </p>
      {issueStatus.enumValues.map((column) => {
        const inColumn = cards.filter((card) => card.status === column);
        return (
          <section key={column} className={`column ${column}`} aria-label={STATUS_NAMES[column]}>
            <h2>
              {STATUS_NAMES[column]} <span>{inColumn.length}</span>
            </h2>
            {inColumn.map((card) => (
              <IssueCard key={card.id} card={card} team={team} onEdit={(edit) => change(card.id, edit)} />
            ))}
          </section>
        );
      })}
      {notice}
    </section>
  );
}
