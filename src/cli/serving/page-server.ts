// Serves one HTML file at `/` and the browser client at `/pgherald.js`, for `pgherald serve --page`.
import { readFile } from "node:fs/promises";
import type { RequestListener } from "node:http";
import { messageOf } from "../../core/errors.ts";
import { UsageError } from "../failure.ts";
import { CLIENT_FILE } from "../package.ts";

/** How a starter page names the gateway's socket. */
const SOCKET_TAG = /(?<=<meta name="pgherald-url" content=")(?=\/ws")/;

/** No part of a request ever names a file, so nothing beside the page can be read. Other paths go to `otherwise`. */
export async function servePage(
  page: string,
  basePath: string,
  otherwise: RequestListener,
): Promise<RequestListener> {
  await readFile(page).catch((error: unknown) => {
    throw new UsageError(
      `The page cannot be read (${messageOf(error)}). Give --page an HTML file, such as the one that \`pgherald init --host node\` writes.`,
    );
  });
  const files = new Map<string | undefined, [path: string, type: string]>([
    ["/", [page, "text/html"]],
    ["/pgherald.js", [CLIENT_FILE, "text/javascript"]],
  ]);
  return (request, response) => {
    const file = files.get(request.url?.split("?")[0]);
    if (!file) return otherwise(request, response);
    const headers = { "Content-Type": `${file[1]}; charset=utf-8`, "Cache-Control": "no-cache" };
    // The file is read for each request, so that an edit shows at the next reload.
    readFile(file[0]).then(
      (body) => response.writeHead(200, headers).end(file[0] === page ? withBasePath(body, basePath) : body),
      () => response.writeHead(404).end(),
    );
  };
}

/** Latin-1 keeps every other byte as it is, whatever the page's encoding. */
function withBasePath(page: Buffer, basePath: string): Buffer {
  const inAttribute = basePath.replace(/[^\w/%.-]/gu, (character) => `&#${character.codePointAt(0)};`);
  return Buffer.from(page.toString("latin1").replace(SOCKET_TAG, inAttribute), "latin1");
}
