// A GraphQL subscription over graphql-ws. Gaps are part of the schema, so a client always learns of a loss.
import { once } from "node:events";
import type { AddressInfo } from "node:net";
import { buildSchema } from "graphql";
import { createClient } from "graphql-ws";
import { useServer as serveGraphql } from "graphql-ws/use/ws";
import { connect, type HeraldEvent, install } from "pgherald";
import { WebSocket, WebSocketServer } from "ws";

await install();
const herald = await connect(undefined, { durable: true });

const schema = buildSchema(`
  type Message { cursor: String!, payload: String! }
  type Gap { reason: String! }
  union Event = Message | Gap
  type Subscription { tickets(since: String): Event! }
  type Query { connected: Boolean! }
`);

const toResult = (event: HeraldEvent) => ({
  tickets: { ...event, __typename: event.type === "gap" ? "Gap" : "Message" },
});

async function tickets({ since }: { since?: string }): Promise<AsyncIterableIterator<unknown>> {
  const subscription = await herald.listen("tickets", { since });
  const events = subscription[Symbol.asyncIterator]();
  // An async generator would not unsubscribe until its next event, so a quiet channel would leak subscriptions.
  const results: AsyncIterableIterator<unknown> = {
    next: () => events.next().then((step) => (step.done ? step : { value: toResult(step.value) })),
    return: () => subscription.close().then(() => ({ done: true, value: undefined })),
    [Symbol.asyncIterator]: () => results,
  };
  return results;
}

const sockets = new WebSocketServer({ host: "127.0.0.1", port: 0 });
const roots = { query: { connected: () => herald.connected }, subscription: { tickets } };
const server = serveGraphql({ schema, roots }, sockets);
await once(sockets, "listening");

// A client takes a cursor before it loads its data, and subscribes from there.
const { cursor } = await herald.listen("tickets");
await herald.notify("tickets", { title: "Carmen" });

const url = `ws://127.0.0.1:${(sockets.address() as AddressInfo).port}`;
const client = createClient({ url, webSocketImpl: WebSocket });
const query = `subscription ($since: String) {
  tickets(since: $since) { __typename ... on Message { payload } ... on Gap { reason } }
}`;
for (const since of [cursor, "another-log.1"]) {
  for await (const result of client.iterate({ query, variables: { since } })) {
    console.log(JSON.stringify(result.data?.tickets ?? result.errors));
    break;
  }
}

await client.dispose();
await server.dispose();
await herald.close();
