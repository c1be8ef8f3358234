// Reads server-sent events as the HTML standard says that EventSource does.
import { expect, onTestFinished } from "vitest";

/** The whole events in `text`, the last `id`, and the text that is left. An event's `id` is its own field. */
export function parseEvents(text: string) {
  const blocks = text.replace(/\r\n?/g, "\n").split("\n\n");
  const rest = blocks.pop();
  const events = [];
  let lastId: string | undefined;
  for (const block of blocks) {
    const { event, id, data } = Object.fromEntries(
      block.split("\n").map((line) => line.split(/: ?(.*)/s, 2)),
    );
    lastId = id ?? lastId;
    if (data !== undefined) events.push({ name: event ?? "message", id, data: JSON.parse(data) });
  }
  return { events, lastId, rest };
}

/** Resolves once the stream has said that it is subscribed, or that it is closed. */
export async function openEvents(url: string | URL, headers: Record<string, string> = {}) {
  const leaving = new AbortController();
  onTestFinished(() => leaving.abort());
  const response = await fetch(url, { headers, signal: leaving.signal });
  const events = [];
  let lastId = headers["Last-Event-ID"];
  const read = async () => {
    let rest = "";
    for await (const chunk of response.body.pipeThrough(new TextDecoderStream())) {
      const parsed = parseEvents(rest + chunk);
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
    close: () => leaving.abort(),
  };
}
