// Turns a client's token into rights.
import { createRemoteJWKSet, errors, type JWTVerifyGetKey, jwtVerify } from "jose";
import { HeraldError } from "../core/errors.ts";
import type { Topic } from "../core/topics.ts";
import type { GatewaySettings } from "./settings.ts";

/** What a token allows. */
export interface Grant {
  /** Names and patterns. In text, a `*` part or a final `>` makes a pattern. */
  readonly channels: readonly Topic[];
  /** When it runs out, in milliseconds since 1970. `Infinity` lasts as long as the socket. */
  readonly expiresAt: number;
}

/** Says what a token allows. No result, or a throw, refuses the token. */
export type VerifyToken = (token: string) => Promise<Grant | null | undefined>;

const encoder = new TextEncoder();
const keySets = new Map<string, JWTVerifyGetKey>();

/** Verifies a JWT with the shared secret or the key set, and grants its `channels` claim. */
export async function verifyJwt(token: string, settings: GatewaySettings): Promise<Grant> {
  const { jwtSecret, jwksUrl, jwtAlgorithms, jwtIssuer, jwtAudience } = settings;
  // The algorithm's family picks the key, so a public key can never be used as a shared secret.
  const keyFor: JWTVerifyGetKey = async (header, jws) => {
    const shared = header.alg.startsWith("HS");
    if (shared && jwtSecret) return encoder.encode(jwtSecret);
    if (shared || !jwksUrl) throw new Error("no key is set for this token's algorithm");
    const keySet = keySets.get(jwksUrl.href) ?? createRemoteJWKSet(jwksUrl);
    keySets.set(jwksUrl.href, keySet);
    try {
      return await keySet(header, jws);
    } catch (cause) {
      if (cause instanceof errors.JWKSNoMatchingKey || cause instanceof errors.JWKSMultipleMatchingKeys)
        throw cause;
      throw new HeraldError("CONNECTION_FAILED", "The keys at HERALD_JWKS_URL could not be fetched.", {
        cause,
      });
    }
  };
  const { payload } = await jwtVerify(token, keyFor, {
    algorithms: jwtAlgorithms,
    issuer: jwtIssuer,
    audience: jwtAudience,
    requiredClaims: ["exp"],
  });
  return { channels: (payload.channels ?? []) as Topic[], expiresAt: (payload.exp as number) * 1000 };
}
