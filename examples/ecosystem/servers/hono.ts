// The gateway in a Hono app, through `gateway.fetch`.
import { serve } from "@hono/node-server";
import { Hono } from "hono";
import { createGateway } from "pgherald/server";

const gateway = await createGateway(undefined, { publicChannels: ["news"], basePath: "/realtime" });

const app = new Hono();
app.get("/", (context) => context.text("Hello from Hono"));
app.all("/realtime/*", (context) => gateway.fetch(context.req.raw));

const server = serve(
  { fetch: app.fetch, port: Number(process.env.PORT ?? 3000), hostname: "127.0.0.1" },
  ({ port }) => {
    console.log(`Try: curl -N 'http://127.0.0.1:${port}/realtime/events?channel=news'`);
  },
);
// Server-sent events need only `fetch`. WebSockets need the server itself.
gateway.attach(server);

process.once("SIGTERM", async () => {
  await gateway.close();
  server.close();
});
