// The gateway in a custom server for Next.js. Run `npx next build servers/next-app` first.
import { createServer } from "node:http";
import { createRequire } from "node:module";
import type { AddressInfo } from "node:net";
import { join } from "node:path";
import { createGateway } from "pgherald/server";

const next: typeof import("next").default = createRequire(import.meta.url)("next");

const gateway = await createGateway(undefined, { publicChannels: ["news"] });

const app = next({ dir: join(import.meta.dirname, "next-app") });
await app.prepare();
const pages = app.getRequestHandler();

const server = createServer((request, response) =>
  gateway.middleware(request, response, () => pages(request, response)),
);
gateway.attach(server);
server.listen(Number(process.env.PORT ?? 3000), "127.0.0.1", () => {
  console.log(
    `Try: curl -N 'http://127.0.0.1:${(server.address() as AddressInfo).port}/events?channel=news'`,
  );
});

process.once("SIGTERM", async () => {
  await gateway.close();
  server.close();
  await app.close();
});
