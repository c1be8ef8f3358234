// Loaded before the CLI in tests: whatever the CLI does, pg's fallback address is a closed port of the test's own.
import pg from "pg";

Object.assign(pg.defaults, { host: "127.0.0.1", port: Number(process.env.CLOSED_PORT) });
