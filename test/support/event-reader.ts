// Reads a response of server-sent events, for a test to look at.
import { expect, onTestFinished } from "vitest";
import { parseEvents } from "./event-text.ts";

/** Resolves once the stream has said that it is subscribed, or that it is closed. */
export const openEvents = async (url: string | URL, headers: Record<string, string> = {}) =>
  readEvents(await fetch(url, { headers }), headers["Last-Event-ID"]);

/** The same for a response that is at hand. */
export async function readEvents(response: Response, since?: string) {
  const reader = response.body.getReader();
  const close = (): void => void reader.cancel().catch(() => {});
  onTestFinished(close);
  const decoder = new TextDecoder();
  const events = [];
  let lastId = since;
  const read = async () => {
    let rest = "";
    for (let next = await reader.read(); !next.done; next = await reader.read()) {
      const parsed = parseEvents(rest + decoder.decode(next.value, { stream: true }));
      events.push(...parsed.events);
      lastId = parsed.lastId ?? lastId;
      rest = parsed.rest;
    }
    return events.at(-1)?.data;
  };
  const ended = read().catch(() => undefined);
  await expect.poll(() => events.some(({ name }) => /subscribed|closed/.test(name))).toBe(true);
  return {
    response,
    /** Resolves with the last event's data, or with nothing if the connection broke. */
    ended,
    events: () => events,
    lastId: () => lastId,
    /** Each message's payload, and `gap:<reason>` for each gap. */
    seen: () =>
      events.flatMap(
        ({ name, data }) => ({ message: [data.payload], gap: [`gap:${data.reason}`] })[name] ?? [],
      ),
    close,
  };
}
