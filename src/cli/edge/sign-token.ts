// Signs a client token with a shared secret.
import type { JWTPayload } from "jose";

/** `expiry` is in seconds since 1970, as in the token. */
export async function signToken(
  claims: JWTPayload,
  secret: string,
  ttlMs: number,
): Promise<{ signed: string; expiry: number }> {
  const { SignJWT } = await import("jose");
  const expiry = Math.ceil((Date.now() + ttlMs) / 1000);
  const signed = await new SignJWT(claims)
    .setProtectedHeader({ alg: "HS256", typ: "JWT" })
    .setIssuedAt()
    .setExpirationTime(expiry)
    .sign(new TextEncoder().encode(secret));
  return { signed, expiry };
}
