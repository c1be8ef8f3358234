// The server's connections. They are kept on globalThis, because Next bundles this module more than once.
import { drizzle } from "drizzle-orm/node-postgres";
import { Pool } from "pg";
import { connect } from "pgherald";

function open() {
  const pool = new Pool({ connectionString: process.env.DATABASE_URL, connectionTimeoutMillis: 10_000 });
  // The pool replaces a connection that breaks, and a query that was using it fails by itself.
  pool.on("error", () => {}).on("connect", (client) => client.on("error", () => {}));
  return { db: drizzle(pool), herald: connect(process.env.DATABASE_URL, { durable: true, lazy: true }) };
}

const shared = globalThis as { connections?: ReturnType<typeof open> };

export function connections(): ReturnType<typeof open> {
  shared.connections ??= open();
  return shared.connections;
}
