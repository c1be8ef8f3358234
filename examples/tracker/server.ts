// One process that migrates the database, and then runs Next, the gateway and the background job.
import { once } from "node:events";
import { createServer } from "node:http";
import { createRequire } from "node:module";
import { join } from "node:path";
import { migrate } from "drizzle-orm/node-postgres/migrator";
import { install } from "pgherald";
import { createGateway } from "pgherald/server";
import { startAnnouncer } from "./announcer.ts";
import { connections } from "./db/connections.ts";

const next: typeof import("next").default = createRequire(import.meta.url)("next");

await install(process.env.DATABASE_URL);
await migrate(connections().db, { migrationsFolder: join(import.meta.dirname, "db/migrations") });

const announcer = await startAnnouncer();
const gateway = await createGateway(process.env.DATABASE_URL, {
  durable: true,
  jwtSecret: process.env.HERALD_JWT_SECRET,
  grants: ["user.{sub}.*", "chat.*", "team"],
  rooms: ["team"],
});
const app = next({ dir: import.meta.dirname });
await app.prepare();

const port = Number(process.env.PORT ?? 3000);
const server = createServer(app.getRequestHandler());
gateway.attach(server);
await once(server.listen(port, "127.0.0.1"), "listening");
console.log(`The tracker is at http://127.0.0.1:${port}`);

await Promise.race([once(process, "SIGTERM"), once(process, "SIGINT")]);
await Promise.all([gateway.close(), announcer.close()]);
process.exit();
