// The Worker's `authorize` hook, and its check of the bridge secret.
import { settingsReader } from "../src/gateway/settings-reader.ts";
import { type Grant, verifyJwt } from "../src/gateway/tokens.ts";
import { type EdgeEnv, settingsOf } from "./settings.ts";

/**
 * Says what `token` allows. Returning nothing or throwing refuses it with `UNAUTHORIZED`. For a fault that may
 * pass, throw a `HeraldError` with `CONNECTION_FAILED`, and the client tries again. It has 10 seconds.
 */
export type Authorize<Env extends EdgeEnv = EdgeEnv> = (
  token: string,
  env: Env,
) => Grant | null | undefined | Promise<Grant | null | undefined>;

const encoder = new TextEncoder();

/** The default hook, which verifies a JWT with the Worker's settings. */
export const authorizeJwt: Authorize = async (token, env) => verifyJwt(token, settingsOf(env));

/** Compares digests, so the time taken tells nothing of a secret, not even its length. */
export async function hasBridgeSecret(request: Request, env: EdgeEnv): Promise<boolean> {
  const given = /^Bearer +(.+)$/i.exec(request.headers.get("Authorization") ?? "")?.[1];
  const { text } = settingsReader(env);
  const current = text("HERALD_BRIDGE_SECRET");
  if (!given || !current) return false;
  const digest = (secret: string): Promise<ArrayBuffer> =>
    crypto.subtle.digest("SHA-256", encoder.encode(secret));
  const previous = text("HERALD_BRIDGE_SECRET_PREVIOUS") ?? current;
  const [offered, ...accepted] = await Promise.all([digest(given), digest(current), digest(previous)]);
  return accepted.map((each) => crypto.subtle.timingSafeEqual(offered, each)).includes(true);
}
