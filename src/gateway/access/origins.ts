// The origins whose pages may connect: reading an entry of the list, and matching a page's origin against it.
import type { SettingsReader } from "../settings-reader.ts";

/** No host name is this long. */
const MAX_ORIGIN_CHARS = 300;

/** Spells an entry as a browser spells an origin. A `*` may stand in its host, or for its port. */
export function parseOrigin(entry: string, name: string, { url }: SettingsReader): string {
  const anyPort = /:\*\/?$/;
  const { protocol, host } = url(entry.replace(anyPort, ""), name);
  return `${protocol}//${host.replace(/%2A/gi, "*")}${anyPort.test(entry) ? ":*" : ""}`;
}

/** A leading `*.` is one or more labels. Any other `*` in the host stays within its label. */
function toRegExp(allowed: string): RegExp {
  const source = allowed.replace(/\/\/\*\.|:\*$|[^\w-]/g, (found) => {
    if (found === "//*.") return "//(?:[\\w-]+\\.)+";
    if (found === ":*") return "(?::\\d+)?";
    return found === "*" ? "[\\w-]+" : `\\${found}`;
  });
  return new RegExp(`^${source}$`);
}

export const allowsOrigin = (origins: readonly string[], origin: string): boolean =>
  origin.length <= MAX_ORIGIN_CHARS &&
  origins.some((allowed) => (allowed.includes("*") ? toRegExp(allowed).test(origin) : allowed === origin));
