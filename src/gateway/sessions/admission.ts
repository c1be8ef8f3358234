// Decides whether a client may connect at all, before it has a session.
import type { Topic } from "../../core/topics.ts";
import { CloseCode, PROTOCOL_VERSION } from "../../protocol/client-frames.ts";
import { allowsOrigin } from "../access/origins.ts";
import type { GatewaySettings } from "../settings.ts";

/** The topics that a client's URL asks for. */
export const topicsInQuery = (query: URLSearchParams): Topic[] => [
  ...query.getAll("channel"),
  ...query.getAll("pattern").map((pattern) => ({ pattern })),
];

/** The close code and reason for a client that may not connect. `origin` is null outside a browser. */
export function refuseConnection(
  { origins }: GatewaySettings,
  origin: string | null,
  query: URLSearchParams,
): { code: number; reason: string } | undefined {
  if (origin !== null && origins && !allowsOrigin(origins, origin)) {
    return { code: CloseCode.originRefused, reason: "This origin is not in HERALD_ALLOWED_ORIGINS." };
  }
  if (Number(query.get("v") ?? 1) !== PROTOCOL_VERSION) {
    return {
      code: CloseCode.unsupportedVersion,
      reason: `This gateway speaks protocol version ${PROTOCOL_VERSION}.`,
    };
  }
  return undefined;
}
