// The inspector's HTTP server: its page, its answers and its sockets, all behind the secret in its link.
import { randomBytes, timingSafeEqual } from "node:crypto";
import { readFile } from "node:fs/promises";
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import { join } from "node:path";
import { messageOf } from "../../core/errors.ts";
import { toSqlDriver } from "../../drivers/target.ts";
import { UsageError } from "../failure.ts";
import { type FoundDatabase, isLoopback } from "../input/settings.ts";
import { PACKAGE_DIR } from "../package.ts";
import { listenOn } from "../serving/listening.ts";
import { answersFor, type Question } from "./answers.ts";
import { Viewers } from "./viewers.ts";

const FILES = new Map([
  ["", ["index.html", "text/html"]],
  ["main.js", ["main.js", "text/javascript"]],
  ["main.css", ["main.css", "text/css"]],
  ["icon.svg", ["icon.svg", "image/svg+xml"]],
] as const as [string, readonly [name: string, type: string]][]);

const HEADERS = {
  "Cache-Control": "no-store",
  "Content-Security-Policy":
    "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
  "Cross-Origin-Resource-Policy": "same-origin",
  "Referrer-Policy": "same-origin",
  "X-Content-Type-Options": "nosniff",
};

const MAX_QUESTION_BYTES = 64 * 1024;

/** A site whose name has been pointed at this machine sends its own Host, and any other site its own Origin. */
function isOwnPage({ headers: { host, origin } }: IncomingMessage): boolean {
  const own = `http://${host}`;
  return URL.canParse(own) && isLoopback(new URL(own)) && (origin === undefined || origin === own);
}

async function readQuestion(request: IncomingMessage): Promise<Question> {
  if (!(Number(request.headers["content-length"]) <= MAX_QUESTION_BYTES))
    throw new UsageError("The channel, the claims and the token may have 64 KiB in all.");
  const chunks: Buffer[] = [];
  for await (const chunk of request) chunks.push(chunk);
  let question: unknown;
  try {
    question = JSON.parse(Buffer.concat(chunks).toString());
  } catch {
    // The parser's error would quote the text, which may hold a token.
  }
  if (question && Object.values(question).every((value) => typeof value === "string")) return question;
  throw new UsageError("A question is a JSON object of texts.");
}

export interface Inspector {
  readonly url: string;
  close(): Promise<void>;
}

/** It starts whether or not Postgres is up. */
export async function startInspector(
  { target, origin }: FoundDatabase,
  edge: URL | undefined,
  port: number,
): Promise<Inspector> {
  const prefix = `/${randomBytes(16).toString("hex")}/`;
  const driver = toSqlDriver(target);
  const answers = answersFor(driver.query, origin, edge);
  const viewers = new Map([
    ["log", new Viewers(target, true)],
    ["notify", new Viewers(target, false)],
  ]);

  /** The path behind the secret, for a request that may have it. */
  function routeOf(request: IncomingMessage): string | undefined {
    const [path = ""] = (request.url ?? "").split("?");
    const given = Buffer.from(path.slice(0, prefix.length));
    const hasSecret = given.length === prefix.length && timingSafeEqual(given, Buffer.from(prefix));
    return hasSecret && isOwnPage(request) ? path.slice(prefix.length) : undefined;
  }

  async function serve(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const send = (status: number, type: string, body: string | Buffer): void =>
      void response.writeHead(status, { ...HEADERS, "Content-Type": `${type}; charset=utf-8` }).end(body);
    const route = routeOf(request);
    if (route === undefined)
      return send(403, "text/plain", "Open the whole link that `pgherald inspect` printed.\n");
    const file = FILES.get(route);
    const answer = request.method === "POST" && answers.get(route);
    try {
      if (file) send(200, file[1], await readFile(join(PACKAGE_DIR, "dist/inspector", file[0])));
      else if (answer)
        send(200, "application/json", JSON.stringify({ result: await answer(await readQuestion(request)) }));
      else send(404, "text/plain", "Not found.\n");
    } catch (error) {
      // To the page, a failure is an answer like any other.
      send(file ? 500 : 200, "application/json", JSON.stringify({ error: messageOf(error) }));
    }
  }

  const server = createServer(serve).on("upgrade", (request, stream, head) => {
    stream.on("error", () => {});
    const viewer = viewers.get(routeOf(request) ?? "");
    if (viewer) viewer.upgrade(request, stream, head).catch(() => stream.destroy());
    else stream.end("HTTP/1.1 403 Forbidden\r\nConnection: close\r\n\r\n");
  });
  return {
    url: (await listenOn(server, "127.0.0.1", port, "the inspector", "--port")) + prefix,
    async close() {
      server.close();
      server.closeAllConnections();
      await Promise.all([driver.close(), ...[...viewers.values()].map((viewer) => viewer.close())]);
    },
  };
}
