// The live board. A tick shows at once, and stays until the write has come back from Postgres.
"use client";
import { fromDrizzle } from "pgherald/drizzle";
import { useHerald, useLiveRows } from "pgherald/react";
import { startTransition, useOptimistic } from "react";
import { issues } from "../schema.js";
import { setDone } from "./actions.js";

export function Board({ initial }) {
  const { rows, status, error, awaitTransaction } = useLiveRows(useHerald(), initial.channel, {
    initial,
    decode: fromDrizzle(issues),
    orderBy: "-createdAt",
  });
  const [shown, showEdit] = useOptimistic(rows, (all, edit) =>
    all.map((issue) => (issue.id === edit.id ? { ...issue, ...edit } : issue)),
  );
  const tick = (id, isDone) =>
    startTransition(async () => {
      showEdit({ id, isDone });
      await awaitTransaction(await setDone(id, isDone));
    });

  if (error) return <p role="alert">{error.message}</p>;
  return (
    <ul data-status={status}>
      {shown.map(({ id, title, isDone, createdAt }) => (
        <li key={id}>
          <label>
            <input type="checkbox" checked={isDone} onChange={() => tick(id, !isDone)} /> {title}
          </label>{" "}
          <time>{createdAt.toISOString().slice(0, 10)}</time>
        </li>
      ))}
    </ul>
  );
}
