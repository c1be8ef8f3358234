// Turns what a client hears into arrays that a test can compare.

/** Listens with a handler. The array holds each message's data, and `gap:<reason>` for each gap. */
export async function record(client, topics, options) {
  const seen = [];
  const note = (event) => void seen.push(event.type === "gap" ? `gap:${event.reason}` : event.data);
  const subscription = await client.listen(topics, note, options);
  return Object.defineProperty(seen, "subscription", { value: subscription });
}

/** The statuses from now on, each as `<state>` or `<source> <state>`. */
export function recordStatus(client) {
  const seen = [];
  client.on("status", ({ source, state }) => seen.push(source ? `${source} ${state}` : state));
  return seen;
}
