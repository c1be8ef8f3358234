// A button that leads to the chat, with the number of messages that the user has not read. Postgres counts them.
"use client";
import type { InitialRows } from "pgherald/client";
import { useHerald, useLiveRows } from "pgherald/react";
import { markRead } from "../app/actions.ts";
import { useSave } from "./use-save.tsx";

export function Unread({ initial }: { initial: InitialRows }) {
  const { rows, awaitTransaction } = useLiveRows<{ count: number }>(useHerald(), initial.channel, {
    initial,
  });
  const { save, notice } = useSave(awaitTransaction);
  const count = rows[0]?.count ?? 0;

  function open(): void {
    document.querySelector("#chat")?.scrollIntoView({ behavior: "smooth", block: "nearest" });
    void save(markRead());
  }
  return (
    <>
      <button type="button" className="unread" title="Mark the chat as read" onClick={open}>
        Chat {count > 0 && <b>{count}</b>}
      </button>
      {notice}
    </>
  );
}
