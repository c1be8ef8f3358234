// The server's connections. They are kept on globalThis, because each hot reload runs this module again.
import { drizzle } from "drizzle-orm/node-postgres";
import { connect } from "pgherald";

export function getDb() {
  globalThis.db ??= drizzle(process.env.DATABASE_URL, { casing: "snake_case" });
  return globalThis.db;
}

export function getHerald() {
  globalThis.herald ??= connect(process.env.DATABASE_URL, { durable: true, lazy: true });
  return globalThis.herald;
}
