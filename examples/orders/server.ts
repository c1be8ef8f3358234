// Serves the page and its API on loopback.
import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import { fileURLToPath } from "node:url";
import { build } from "esbuild";
import { type Body, Refusal, type Route } from "./api.ts";

const MAX_BODY_BYTES = 4096;

interface Reply {
  status?: number;
  type?: string;
  content?: string;
}

const json = (value: object, status = 200): Reply => ({
  status,
  type: "application/json",
  content: JSON.stringify(value),
});

/** The page's files by path, with its script bundled and told where the edge is. */
async function loadPage(edgeUrl: string): Promise<Map<string, Reply>> {
  const path = (name: string): string => fileURLToPath(new URL(`page/${name}`, import.meta.url));
  const bundle = async (name: string): Promise<string | undefined> => {
    const { outputFiles } = await build({
      entryPoints: [path(name)],
      bundle: true,
      write: false,
      format: "esm",
      target: "es2022",
      define: { EDGE_URL: JSON.stringify(edgeUrl) },
    });
    return outputFiles[0]?.text;
  };
  return new Map([
    ["/", { type: "text/html", content: await readFile(path("index.html"), "utf8") }],
    ["/style.css", { type: "text/css", content: await bundle("style.css") }],
    ["/icon.svg", { type: "image/svg+xml", content: await readFile(path("icon.svg"), "utf8") }],
    ["/main.js", { type: "text/javascript", content: await bundle("main.ts") }],
  ]);
}

async function readBody(request: IncomingMessage): Promise<Body> {
  const chunks: Buffer[] = [];
  let bytes = 0;
  for await (const chunk of request.iterator({ destroyOnReturn: false })) {
    bytes += chunk.length;
    if (bytes > MAX_BODY_BYTES) throw new Refusal(413, `Send at most ${MAX_BODY_BYTES} bytes.`);
    chunks.push(chunk);
  }
  try {
    const body = JSON.parse(Buffer.concat(chunks).toString().trim() || "{}");
    if (body && typeof body === "object" && !Array.isArray(body)) return body;
  } catch {
    // Refused below, like JSON that is not an object.
  }
  throw new Refusal(400, 'Send a JSON object, such as {"item": "tea"}.');
}

/** The API has no login, so no other site that is open in the same browser may call it. */
function checkCaller({ headers: { host = "", origin } }: IncomingMessage): void {
  if (!/^(127\.0\.0\.1|localhost)(:\d+)?$/.test(host) || (origin && origin !== `http://${host}`)) {
    throw new Refusal(403, "Only the example's own page, at 127.0.0.1 or localhost, may call this server.");
  }
}

/** Resolves once it listens. */
export async function startServer(
  port: number,
  edgeUrl: string,
  routes: Record<string, Route>,
): Promise<{ url: string; close(): void }> {
  const page = await loadPage(edgeUrl);

  const answer = async (request: IncomingMessage): Promise<Reply> => {
    checkCaller(request);
    const [path = ""] = (request.url ?? "").split("?");
    const file = page.get(path);
    if (file && (request.method === "GET" || request.method === "HEAD")) return file;
    const [, base = path, id] = /^(.+)\/(-?\d{1,10})$/.exec(path) ?? [];
    const route = routes[`${request.method} ${base}${id ? "/:id" : ""}`];
    if (!route) throw new Refusal(404, "There is nothing at this address. The page is at /.");
    const result = await route({ id, body: await readBody(request) });
    return result ? json(result) : { status: 204 };
  };
  const explain = (error: Error): Reply => {
    if (error instanceof Refusal) return json({ error: error.message }, error.status);
    console.error(`A request failed: ${error.message}`);
    return json({ error: "The database did not answer. The terminal says why." }, 503);
  };
  const send = (response: ServerResponse, { status = 200, type, content }: Reply): void => {
    response.writeHead(status, {
      ...(type && { "content-type": `${type}; charset=utf-8` }),
      "cache-control": "no-store",
      "content-security-policy": `default-src 'self'; connect-src 'self' ${new URL(edgeUrl).origin}; frame-ancestors 'none'`,
      "x-content-type-options": "nosniff",
    });
    response.end(content);
  };

  const server = createServer(async (request, response) =>
    send(response, await answer(request).catch(explain)),
  );
  await once(server.listen(port, "127.0.0.1"), "listening");
  return { url: `http://127.0.0.1:${port}`, close: () => server.close().closeAllConnections() };
}
