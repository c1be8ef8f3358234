// The Bun peer: one process that holds LISTEN and gives each payload to Bun's native publish. It prints its URL.
import pg from "pg";

interface BunSocket {
  subscribe(topic: string): void;
}

interface BunServer {
  readonly port: number;
  upgrade(request: Request): boolean;
  publish(topic: string, text: string): number;
}

declare const Bun: { serve(options: object): BunServer };

const [databaseUrl, channel] = process.argv.slice(2) as [string, string];
const server = Bun.serve({
  hostname: "127.0.0.1",
  port: 0,
  fetch: (request: Request, self: BunServer) =>
    self.upgrade(request) ? undefined : new Response(null, { status: 426 }),
  websocket: { open: (socket: BunSocket) => socket.subscribe(channel), message() {} },
});
const listener = new pg.Client(databaseUrl);
listener.on("notification", ({ payload }) => server.publish(channel, payload ?? ""));
await listener.connect();
await listener.query(`listen ${pg.escapeIdentifier(channel)}`);
console.log(`ws://127.0.0.1:${server.port}`);
// Its input ends when the benchmark does.
process.stdin.on("end", () => process.exit()).resume();
