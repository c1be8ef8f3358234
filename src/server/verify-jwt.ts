// The JWT check of a gateway in Node, for an `authorize` hook to build on.
import { type JwtGrant, verifyJwt as verifyWithSettings } from "../gateway/access/tokens.ts";
import type { SettingOptions } from "./options.ts";
import { settingsFromOptions } from "./settings.ts";

export type JwtOptions = Pick<
  SettingOptions,
  "jwtSecret" | "jwksUrl" | "jwtAlgorithms" | "jwtIssuer" | "jwtAudience"
>;

/**
 * Verifies a JWT as a gateway with these options does. It fails with `UNAUTHORIZED`, with `CONNECTION_FAILED` if the
 * keys cannot be fetched, and with `INVALID_OPTION`.
 */
export const verifyJwt = async (token: string, options: JwtOptions): Promise<JwtGrant> =>
  verifyWithSettings(token, settingsFromOptions(options));
