// Verifies a client's JWT, and says what a verified token gives.
import { base64url, type CryptoKey, type JWTVerifyGetKey, jwtVerify } from "jose";
import { parseJson } from "../../core/codecs/json.ts";
import { HeraldError, toHeraldError } from "../../core/errors.ts";
import type { Topic } from "../../core/topics.ts";
import type { GatewaySettings } from "../settings.ts";
import type { Claims } from "./grant-templates.ts";
import { keysAt } from "./key-set.ts";

export type { Claims };

/** What a token allows. */
export interface Grant {
  /** Names and patterns. In text, a `*` part or a final `>` makes a pattern. */
  readonly channels: readonly Topic[];
  /** When it runs out, in milliseconds since 1970. `Infinity` lasts as long as the socket. */
  readonly expiresAt: number;
  /** What the grant templates and the rules in Postgres are given. Default: none, so that neither applies. */
  readonly claims?: Claims | undefined;
}

/** The grant of a verified JWT. */
export interface JwtGrant extends Grant {
  readonly claims: Claims;
}

/** Says what a token allows. No result, or a throw, refuses the token. */
export type VerifyToken = (token: string) => Promise<Grant | null | undefined>;

/** How far a token's `nbf` may be ahead, since its issuer's clock may be ahead of ours. */
const NOT_BEFORE_TOLERANCE_SECONDS = 10;

const encoder = new TextEncoder();
const decoder = new TextDecoder();

/** The imported secret, by algorithm. Importing it for each token would double the cost of verifying one. */
const secretKeys = new WeakMap<GatewaySettings, Record<string, CryptoKey>>();

async function secretKey(settings: GatewaySettings, algorithm: string): Promise<CryptoKey> {
  const keys = secretKeys.get(settings) ?? {};
  secretKeys.set(settings, keys);
  const hmac = { name: "HMAC", hash: `SHA-${algorithm.slice(2)}` };
  keys[algorithm] ??= await crypto.subtle.importKey("raw", encoder.encode(settings.jwtSecret), hmac, false, [
    "verify",
  ]);
  return keys[algorithm];
}

/**
 * Verifies a JWT with the shared secret or the key set, and grants its `channels` claim. It fails with `UNAUTHORIZED`,
 * or with `CONNECTION_FAILED` if the keys cannot be fetched.
 */
export async function verifyJwt(token: string, settings: GatewaySettings): Promise<JwtGrant> {
  const { jwtSecret, jwksUrl, jwtAlgorithms, jwtIssuer, jwtAudience } = settings;
  // The algorithm's family picks the key, so a public key can never be used as a shared secret.
  const keyFor: JWTVerifyGetKey = (header, jws) => {
    const shared = header.alg.startsWith("HS");
    if (shared && jwtSecret) return secretKey(settings, header.alg);
    if (shared || !jwksUrl) throw new Error("no key is set for its algorithm");
    return keysAt(jwksUrl)(header, jws);
  };
  const { payload } = await jwtVerify(token, keyFor, {
    algorithms: jwtAlgorithms,
    issuer: jwtIssuer,
    audience: jwtAudience,
    requiredClaims: ["exp"],
    clockTolerance: NOT_BEFORE_TOLERANCE_SECONDS,
  }).catch((cause: unknown) => {
    throw toHeraldError(cause, "UNAUTHORIZED", "The token is not valid");
  });
  const expiresAt = (payload.exp as number) * 1000;
  // jose applies its tolerance to `exp` too, and no right may outlast its token.
  if (expiresAt <= Date.now()) throw new HeraldError("UNAUTHORIZED", "The token has expired.");
  // jose rounds large numbers, and a rounded id would be another tenant's.
  const claims = parseJson(decoder.decode(base64url.decode(token.split(".")[1] as string))) as Claims;
  // Clerk signs such a token for a user who has a step of signing in left, and itself treats that user as signed out.
  if (claims.sts === "pending")
    throw new HeraldError("UNAUTHORIZED", "The token's session is still pending.");
  return { channels: (claims.channels ?? []) as Topic[], expiresAt, claims };
}
