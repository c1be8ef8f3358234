// The user whom a channel is explained for: read from a name, claims or a token, and the check of that token.
import { decodeJwt } from "jose";
import { parseJson } from "../../core/codecs/json.ts";
import { messageOf } from "../../core/errors.ts";
import { type Claims, claimText } from "../../gateway/access/grant-templates.ts";
import { verifyJwt } from "../../gateway/access/tokens.ts";
import type { GatewaySettings } from "../../gateway/settings.ts";
import type { Finding } from "../doctor/finding.ts";
import { UsageError } from "../failure.ts";
import type { GivenUser } from "../inspector/reports.ts";
import { formatDuration } from "../output/wording.ts";

export interface User {
  readonly sub: string | undefined;
  /** Absent for a token that is no JWT. */
  readonly claims: Claims | undefined;
  readonly token?: string;
  /** Set if nothing but `sub` is known, so that a real token may have more. */
  readonly isNameOnly?: true;
}

function parseClaims(text: string): Claims {
  let claims: unknown;
  try {
    claims = parseJson(text);
  } catch {
    // The parser's error would quote the text, which may be a token.
  }
  if (claims && typeof claims === "object" && !Array.isArray(claims)) return claims as Claims;
  throw new UsageError(`The claims are not a JSON object. Write them as {"sub": "42", "team": 7}.`);
}

function claimsIn(token: string): Claims | undefined {
  try {
    decodeJwt(token);
    // jose rounds large numbers.
    return parseClaims(Buffer.from(token.split(".")[1] as string, "base64url").toString());
  } catch {
    return undefined;
  }
}

/** Gives nothing if no user is given. A `sub` goes over that of the claims. */
export function readUser(given: GivenUser): User | undefined {
  const [sub, text, token] = [given.sub, given.claims, given.token].map((value) => value?.trim());
  if ([sub, text, token].includes("")) throw new UsageError("The sub, the claims or the token is empty.");
  if (token) {
    if (sub || text) throw new UsageError("A token has its own sub and claims. Give the token alone.");
    const bare = token.replace(/^Bearer +/i, "");
    const claims = claimsIn(bare);
    return { sub: claimText(claims?.sub), claims, token: bare };
  }
  if (!text) return sub ? { sub, claims: { sub }, isNameOnly: true } : undefined;
  const claims = { ...parseClaims(text), ...(sub && { sub }) };
  return { sub: claimText(claims.sub), claims };
}

export const nameOf = ({ sub }: User): string => (sub === undefined ? "this user" : `user ${sub}`);

const check = "token";

export function checkExpiry(claims: Claims | undefined): Finding | undefined {
  const pastMs = Date.now() - Number(claims?.exp) * 1000;
  if (!(pastMs >= 0)) return undefined;
  const fix = "Give the client a function as its token, so that it fetches a fresh one in time.";
  return { check, status: "fail", message: `The token expired ${formatDuration(pastMs)} ago.`, fix };
}

/** Checks a token with the settings of this machine. */
export async function checkToken(
  token: string,
  claims: Claims | undefined,
  settings: GatewaySettings,
): Promise<Finding> {
  if (!claims) {
    const fix =
      "Copy the whole token. If an authorize hook reads it, add --edge, so that the gateway is asked.";
    return { check, status: "fail", message: "The token is not a JWT.", fix };
  }
  const leftMs = Number(claims.exp) * 1000 - Date.now();
  const expired = checkExpiry(claims);
  if (expired) return expired;
  if (Number.isNaN(leftMs))
    return { check, status: "fail", message: "The token has no exp claim.", fix: "Sign it with an expiry." };
  if (!settings.jwtSecret && !settings.jwksUrl) {
    const message =
      "The signature was not checked, as neither HERALD_JWT_SECRET nor HERALD_JWKS_URL is set here.";
    return { check, status: "skip", message };
  }
  try {
    await verifyJwt(token, settings);
    return { check, status: "ok", message: `The token is valid for another ${formatDuration(leftMs)}.` };
  } catch (error) {
    return { check, status: "fail", message: messageOf(error), fix: SIGN_TO_MATCH };
  }
}

export const SIGN_TO_MATCH =
  "Sign a fresh token that matches the gateway's HERALD_JWT_SECRET or HERALD_JWKS_URL, and its issuer and audience.";
