// What the HTTP routes of every host have in common: their paths, their JSON answers, and the secret that guards some.

/** `/realtime`, however its slashes were written, or the empty text for the root. */
export const normalBasePath = (basePath: string | undefined): string =>
  `/${basePath?.trim() ?? ""}/`.replace(/\/+/g, "/").slice(0, -1);

export const json = (body: unknown, status = 200, headers: Record<string, string> = {}): Response =>
  Response.json(body, { status, headers: { "Cache-Control": "no-store", ...headers } });

export const upgradeRequired = (): Response =>
  json({ error: "Connect to this route with a WebSocket." }, 426, { Upgrade: "websocket" });

export const secretRequired = (): Response =>
  json({ error: "Send the bridge secret as a Bearer token." }, 401, { "WWW-Authenticate": "Bearer" });

export const notFound = (basePath: string): Response =>
  json({ error: `Not found. Clients connect to ${basePath}/ws or ${basePath}/events.` }, 404);

/** The answer to a method that `route` does not take. A browser asks `/events` with OPTIONS before it sends a token. */
export function refuseMethod({ method }: Request, route: string): Response | undefined {
  const allowed = route === "/events" ? ["GET", "HEAD", "OPTIONS"] : ["GET", "HEAD"];
  return allowed.includes(method)
    ? undefined
    : json({ error: "Use GET." }, 405, { Allow: allowed.join(", ") });
}

export const bearerToken = (request: Request): string | undefined =>
  /^Bearer +(.+)$/i.exec(request.headers.get("Authorization") ?? "")?.[1];

/** Whether the request bears one of `secrets`. Digests are compared, so the time taken tells nothing about a secret. */
export async function bearsSecret(request: Request, secrets: readonly string[]): Promise<boolean> {
  const given = bearerToken(request);
  if (!given) return false;
  const digest = async (text: string): Promise<string> =>
    new Uint8Array(await crypto.subtle.digest("SHA-256", new TextEncoder().encode(text))).join();
  const salt = crypto.randomUUID();
  const [offered, ...accepted] = await Promise.all([given, ...secrets].map((text) => digest(salt + text)));
  return accepted.includes(offered as string);
}
