// Short ways for tests to read a stream.

/** A message as its data, and a gap as `reason` or `reason:dropped`. */
export const brief = (event) =>
  event.type === "message" ? event.data : `${event.reason}${event.dropped ? `:${event.dropped}` : ""}`;

/** The next `count` events, leaving the subscription open. */
export async function take(subscription, count) {
  const iterator = subscription[Symbol.asyncIterator]();
  const events = [];
  while (events.length < count) {
    const { done, value } = await iterator.next();
    if (done) throw new Error(`The stream ended after ${events.length} of ${count} events.`);
    events.push(value);
  }
  return events;
}

export const read = async (subscription, count) => (await take(subscription, count)).map(brief);

/** A handler that keeps, in its `seen`, what it was given. */
export function recorder() {
  const seen = [];
  return Object.assign((event) => void seen.push(brief(event)), { seen });
}

/** Resolves at the next status with this state. */
export const nextStatus = (herald, state) =>
  new Promise((resolve) => {
    const stop = herald.on("status", (status) => {
      if (status.state !== state) return;
      stop();
      resolve(status);
    });
  });

export const range = (from, to) => Array.from({ length: to - from + 1 }, (_, index) => from + index);
