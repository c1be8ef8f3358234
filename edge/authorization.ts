// Turns a client's token into rights, and checks the bridge secret.
import { createRemoteJWKSet, errors, type JWTVerifyGetKey, jwtVerify } from "jose";
import { HeraldError } from "../src/core/errors.ts";
import type { Topic } from "../src/core/topics.ts";
import { type EdgeEnv, settingsOf, textSetting } from "./settings.ts";

/** What a token allows. */
export interface Grant {
  /** Names and patterns. In text, a `*` part or a final `>` makes a pattern. */
  readonly channels: readonly Topic[];
  /** When it runs out, in milliseconds since 1970. `Infinity` lasts as long as the socket. */
  readonly expiresAt: number;
}

/**
 * Says what `token` allows. Returning nothing or throwing refuses it with `UNAUTHORIZED`. For a fault that may
 * pass, throw a `HeraldError` with `CONNECTION_FAILED`, and the client tries again. It has 10 seconds.
 */
export type Authorize<Env extends EdgeEnv = EdgeEnv> = (
  token: string,
  env: Env,
) => Grant | null | undefined | Promise<Grant | null | undefined>;

const encoder = new TextEncoder();
const keySets = new Map<string, JWTVerifyGetKey>();

/** The default: a JWT, verified by `HERALD_JWT_SECRET` or `HERALD_JWKS_URL`, with a `channels` claim. */
export const authorizeJwt: Authorize = async (token, env) => {
  const { jwtSecret, jwksUrl, jwtAlgorithms, jwtIssuer, jwtAudience } = settingsOf(env);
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
};

/** Compares digests, so the time taken tells nothing of a secret, not even its length. */
export async function hasBridgeSecret(request: Request, env: EdgeEnv): Promise<boolean> {
  const given = /^Bearer +(.+)$/i.exec(request.headers.get("Authorization") ?? "")?.[1];
  const current = textSetting(env, "HERALD_BRIDGE_SECRET");
  if (!given || !current) return false;
  const digest = (text: string): Promise<ArrayBuffer> =>
    crypto.subtle.digest("SHA-256", encoder.encode(text));
  const previous = textSetting(env, "HERALD_BRIDGE_SECRET_PREVIOUS") ?? current;
  const [offered, ...accepted] = await Promise.all([digest(given), digest(current), digest(previous)]);
  return accepted.map((each) => crypto.subtle.timingSafeEqual(offered, each)).includes(true);
}
