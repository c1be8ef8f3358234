// A Socket.IO server on the official Postgres adapter.
import { createAdapter } from "@socket.io/postgres-adapter";
import pg from "pg";
import { servePaired } from "../server.ts";

servePaired(async (connectionString) => createAdapter(new pg.Pool({ connectionString })));
