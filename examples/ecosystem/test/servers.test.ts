// Runs each server example as a process of its own, and listens to it as a browser would.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { connect } from "pgherald/client";
import { io } from "socket.io-client";
import { expect, onTestFinished, test } from "vitest";
import { record } from "../../../test/client/record.ts";
import { freshDatabase } from "../../../test/support/database.ts";
import { openEvents } from "../../../test/support/event-reader.ts";

test.for(["Express", "Fastify", "Hono"])(
  "%s serves its own routes, WebSockets and events, and stops",
  async (name) => {
    const db = await freshDatabase();
    const server = spawn(
      process.execPath,
      [join(import.meta.dirname, `../servers/${name.toLowerCase()}.ts`)],
      {
        env: { DATABASE_URL: db.url, PORT: "0" },
        stdio: ["ignore", "pipe", "inherit"],
      },
    );
    onTestFinished(() => void server.kill("SIGKILL"));
    const eventsUrl = new URL(`${await once(server.stdout, "data")}`.split("'")[1]);
    const { origin } = eventsUrl;
    expect(await (await fetch(origin)).text()).toBe(`Hello from ${name}`);
    expect(await (await fetch(`${origin}/realtime/health`)).json()).toMatchObject({ ok: true });

    const client = await connect(`${origin}/realtime/ws`, { onError() {} });
    onTestFinished(() => client.close());
    const seen = await record(client, "news");
    const events = await openEvents(eventsUrl, { "Accept-Encoding": "gzip" });
    if (name === "Express") {
      const socket = io(origin, { transports: ["websocket"], reconnection: false });
      expect(await new Promise((resolve) => socket.on("hello", resolve))).toBe("from Socket.IO");
      socket.close();
    }
    await db.query("notify news, 'tea'");
    await expect.poll(() => [seen, events.seen()]).toEqual([["tea"], ["tea"]]);

    server.kill("SIGTERM");
    expect(await Promise.all([once(server, "exit"), events.ended])).toMatchObject([
      [0, null],
      { code: "CONNECTION_FAILED" },
    ]);
  },
);
