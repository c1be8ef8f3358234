// A tRPC subscription that resumes by cursor: what is published while the client is away arrives when it is back.
import { once } from "node:events";
import type { AddressInfo } from "node:net";
import { createTRPCClient, httpSubscriptionLink } from "@trpc/client";
import { initTRPC, tracked } from "@trpc/server";
import { createHTTPServer } from "@trpc/server/adapters/standalone";
import { EventSource } from "eventsource";
import { connect, install } from "pgherald";
import { z } from "zod";

await install();
const herald = await connect(undefined, { durable: true });

const t = initTRPC.create();
const router = t.router({
  tickets: t.procedure
    .input(z.object({ lastEventId: z.string().nullish() }).optional())
    .subscription(async function* ({ input, signal }) {
      // tRPC sends the last tracked id back when it reconnects.
      const subscription = await herald.listen("tickets", { since: input?.lastEventId, signal });
      // Without this first event, a client that drops before any message would have no cursor to resume from.
      if (!input?.lastEventId) yield tracked(subscription.cursor ?? "", { type: "subscribed" as const });
      for await (const event of subscription)
        yield tracked((event.type === "message" ? event.cursor : subscription.cursor) ?? "", event);
    }),
});

const server = createHTTPServer({ router }).listen(0, "127.0.0.1");
await once(server, "listening");
const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;

// A browser has its own EventSource.
const client = createTRPCClient<typeof router>({ links: [httpSubscriptionLink({ url, EventSource })] });
await new Promise<void>((resolve, reject) => {
  const subscription = client.tickets.subscribe(undefined, {
    onError: reject,
    async onData({ data: event }) {
      console.log(event.type, event.type === "message" ? event.data : "");
      if (event.type === "subscribed") {
        server.closeAllConnections();
        await herald.notify("tickets", "sent while the client was away");
      } else {
        subscription.unsubscribe();
        resolve();
      }
    },
  });
});

server.close().closeAllConnections();
await herald.close();
