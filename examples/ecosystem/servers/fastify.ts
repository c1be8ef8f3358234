// The gateway in a Fastify app.
import Fastify from "fastify";
import { createGateway } from "pgherald/server";

const gateway = await createGateway(undefined, { publicChannels: ["news"], basePath: "/realtime" });

const app = Fastify();
app.get("/", async () => "Hello from Fastify");
app.all("/realtime/*", (request, reply) => {
  reply.hijack();
  gateway.middleware(request.raw, reply.raw);
});
gateway.attach(app.server);
// Fastify waits for open connections, so the gateway must end its own first.
app.addHook("preClose", () => gateway.close());

const url = await app.listen({ port: Number(process.env.PORT ?? 3000), host: "127.0.0.1" });
console.log(`Try: curl -N '${url}/realtime/events?channel=news'`);

process.once("SIGTERM", () => app.close());
