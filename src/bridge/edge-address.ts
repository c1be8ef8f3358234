// Where the Worker is and how to be let in: checks the URL and the secret, and explains a refusal.
import { HeraldError, messageOf } from "../core/errors.ts";
import { CELLS_HEADER, MAX_CELLS } from "../protocol/cells.ts";

export interface EdgeAddress {
  /** The `/bridge` route, as `http:` or `https:`. */
  readonly url: URL;
  readonly headers: { readonly authorization: string };
}

/** Errors quote neither input: one is a secret, and the other may be a database URL given by mistake. */
export function edgeAddress(edge: string, secret: string | undefined): EdgeAddress {
  const text = String(edge).trim().replace(/^ws/i, "http");
  const url = /^https?:\/\//i.test(text) && URL.canParse(text) ? new URL(text) : undefined;
  if (!url || url.username || url.password) {
    throw new HeraldError(
      "INVALID_OPTION",
      "edge is not valid. Use the Worker's URL, such as https://example.workers.dev.",
    );
  }
  url.pathname = `${url.pathname.replace(/(\/(ws|bridge))?\/*$/, "")}/bridge`;
  url.search = url.hash = "";
  const token = secret?.trim();
  if (!token || /[^ -~]/.test(token)) {
    throw new HeraldError(
      "INVALID_OPTION",
      `The bridge secret is ${token ? "not plain ASCII" : "missing"}. Set HERALD_BRIDGE_SECRET to the same text here and on the Worker.`,
    );
  }
  return { url, headers: { authorization: `Bearer ${token}` } };
}

/** Where the Hub of `cell` is. A Worker that knows no cells has only the address of cell 0. */
export const addressOfCell = (address: EdgeAddress, cell: number): EdgeAddress =>
  cell ? { ...address, url: new URL(`${address.url.href}/${cell}`) } : address;

const MEANINGS: Record<number, string> = {
  409: "It has HERALD_DATABASE_URL set, so it listens to Postgres itself and takes no bridge.",
  500: "Its /stats and its log say what is wrong.",
};

/** What an HTTP answer other than the expected one means. */
export function refusal({ url }: EdgeAddress, status: number | undefined): HeraldError {
  if (status === 401) {
    return new HeraldError(
      "UNAUTHORIZED",
      `The edge at ${url.origin} refused the bridge secret (401). Set HERALD_BRIDGE_SECRET to the same text here and on the Worker.`,
    );
  }
  // The bridge asks for a numbered cell only after the Worker has said that it has one, so the URL is right.
  const meaning =
    status === 404 && !url.pathname.endsWith("/bridge")
      ? "The Worker has no such cell now, which is expected after a deploy that lowers HERALD_CELLS."
      : (MEANINGS[status ?? 0] ?? "Check that this is the URL of a pgherald Worker.");
  return new HeraldError("CONNECTION_FAILED", `${url.href} answered ${status}. ${meaning}`);
}

export const unreachable = ({ url }: Pick<EdgeAddress, "url">, cause: unknown): HeraldError =>
  new HeraldError("CONNECTION_FAILED", `Cannot reach the edge at ${url.origin}: ${messageOf(cause)}.`, {
    cause,
  });

/**
 * Proves the URL and the secret without attaching, so that a standby's mistake shows before it is needed. Resolves
 * with the Worker's number of cells.
 */
export async function checkEdge(
  address: EdgeAddress,
  timeoutMs: number,
  stop?: AbortSignal,
): Promise<number> {
  const timeout = AbortSignal.timeout(Math.min(Math.ceil(timeoutMs), 2 ** 31 - 1));
  const signal = stop ? AbortSignal.any([timeout, stop]) : timeout;
  // A redirect is not followed, so the secret goes only where it was meant to.
  const response = await fetch(address.url, { headers: address.headers, redirect: "manual", signal }).catch(
    (error: Error) => {
      throw unreachable(address, error.cause ?? error);
    },
  );
  await response.body?.cancel();
  if (response.status !== 204) throw refusal(address, response.status);
  return Math.min(Math.max(Number(response.headers.get(CELLS_HEADER)) || 1, 1), MAX_CELLS);
}
