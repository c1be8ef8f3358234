// The newest messages. "Load older" moves to a channel with a longer window of them.
"use client";
import type { InitialRows } from "pgherald/client";
import { fromDrizzle } from "pgherald/drizzle";
import { useHerald, useLiveRows, useRoom } from "pgherald/react";
import { type FormEvent, useState } from "react";
import { sendMessage } from "../app/actions.ts";
import { CHAT_PAGE, chat, MAX_CHAT_ROWS, MAX_MESSAGE_LENGTH, type Person } from "../db/schema.ts";
import { useSave } from "./use-save.tsx";

export function Chat({ initial, me, team }: { initial?: InitialRows; me: Person; team: Person[] }) {
  const client = useHerald();
  const [count, setCount] = useState(CHAT_PAGE);
  const { rows, status, error, awaitTransaction } = useLiveRows(client, `chat.${count}`, {
    initial,
    decode: fromDrizzle(chat),
    keepPrevious: true,
  });
  const { save, notice } = useSave(awaitTransaction);
  const [draft, setDraft] = useState("");
  const [hasFocus, setFocus] = useState(false);
  const { members } = useRoom(client, "team", { state: { isTyping: hasFocus && draft !== "" } });
  const typists = team.filter(
    ({ id }) => id !== me.id && members.some(({ sub, state }) => sub === id && state.isTyping),
  );

  async function send(event: FormEvent): Promise<void> {
    event.preventDefault();
    setDraft("");
    if (!(await save(sendMessage(draft)))) setDraft((typed) => typed || draft);
  }

  return (
    <section id="chat" className="chat panel" aria-label="Chat" data-status={status}>
      <h2>Chat</h2>
      <div className="messages">
        {rows.map(({ id, authorId, author, body }) => (
          <p key={id} className={authorId === me.id ? "mine" : authorId ? "theirs" : "announcement"}>
            {author && <b>{author}</b>} {body}
          </p>
        ))}
        {rows.at(-1)?.isFirst === false && count < MAX_CHAT_ROWS && (
          <button
            type="button"
            className="quiet"
            disabled={status !== "live"}
            onClick={() => setCount(count + CHAT_PAGE)}
          >
            Load older
          </button>
        )}
      </div>
      <p className="typing" aria-live="polite">
        {error?.message ?? typists.map(({ name }) => `${name} is typing…`).join(" ")}
      </p>
      <form onSubmit={send}>
        <input
          aria-label="Message"
          placeholder="Write to the team"
          maxLength={MAX_MESSAGE_LENGTH}
          required
          value={draft}
          onChange={({ target }) => setDraft(target.value)}
          onFocus={() => setFocus(true)}
          onBlur={() => setFocus(false)}
        />
        <button type="submit" className="primary">
          Send
        </button>
      </form>
      {notice}
    </section>
  );
}
