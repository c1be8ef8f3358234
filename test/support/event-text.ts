// Parses the text of server-sent events, as the HTML standard says that EventSource does.

/** The whole events in `text`, the last `id`, and the text that is left. An event's `id` is its own field. */
export function parseEvents(text: string) {
  const blocks = text.replace(/\r\n?/g, "\n").split("\n\n");
  const rest = blocks.pop() ?? "";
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
