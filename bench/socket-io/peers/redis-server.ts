// A Socket.IO server on the Redis Streams adapter.
import { createAdapter } from "@socket.io/redis-streams-adapter";
import { createClient } from "redis";
import { servePaired } from "../server.ts";

// With the default of 10,000 entries, the stream would drop part of a burst before it is read.
servePaired(async (url) => createAdapter(await createClient({ url }).connect(), { maxLen: 100_000 }));
