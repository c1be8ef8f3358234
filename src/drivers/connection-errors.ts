// Explains a failed attempt to connect, and names the setting that would fix it.
import { HeraldError, messageOf } from "../core/errors.ts";

const UNVERIFIED =
  "sslmode=no-verify (sslmode=require with postgres.js) encrypts without checking the server";

/** Each pattern is tried against the error's code and message. The first match gives the advice. */
const ADVICE: readonly (readonly [RegExp, string])[] = [
  [
    /SELF_SIGNED|UNABLE_TO_(VERIFY|GET_ISSUER)|CERT_UNTRUSTED/,
    "The server's TLS certificate is not signed by an authority that Node trusts. Add " +
      `sslrootcert=<file> to the URL, with your provider's CA certificate. Failing that, ${UNVERIFIED}.`,
  ],
  [
    /ERR_TLS_CERT_ALTNAME_INVALID/,
    "The server's TLS certificate is for another host name. Connect by that name. Failing that, " +
      `${UNVERIFIED}.`,
  ],
  [
    /CERT_HAS_EXPIRED|CERT_NOT_YET_VALID/,
    `Renew the server's TLS certificate, or check this machine's clock. Meanwhile, ${UNVERIFIED}.`,
  ],
  [
    /does not support SSL|SSL_NOT_SUPPORTED|before secure TLS connection/,
    "This connection asks for TLS, and the server did not provide it. If the server has no TLS, put " +
      "sslmode=disable in the URL: pg does not fall back by itself, even with sslmode=prefer.",
  ],
  [
    /requires a valid client certificate|CERTIFICATE_REQUIRED/,
    "The server asks for a client certificate. Add sslcert=<file> and sslkey=<file> to the URL.",
  ],
  [
    /no encryption|SSL off|connection is insecure|(SSL|TLS)( connection)?( is)? required/i,
    "The server refused this connection, which has no TLS. Add sslmode=verify-full to the URL, and check " +
      "that the server allows this user and address.",
  ],
  [
    /^(ENOENT|EACCES|EISDIR) .*, (open|read)\b/,
    "A TLS file cannot be read. Check the paths in sslrootcert, sslcert and sslkey, which are relative to " +
      "the working directory.",
  ],
  [/^28P01 |password must be a string/, "Check the user and the password."],
  [/^3D000 /, "Check the database's name, or create it."],
];

const GENERAL_ADVICE =
  "Check that the server is running, and check the host, port, database, user and password.";

/** What to do about an error from connecting, as a sentence or two. */
export function connectionAdvice(cause: unknown): string {
  const text = `${(cause as { code?: unknown } | undefined)?.code} ${messageOf(cause)}`;
  return ADVICE.find(([pattern]) => pattern.test(text))?.[1] ?? GENERAL_ADVICE;
}

/** Wraps a driver's error as `CONNECTION_FAILED`, after the words in `what`. A `HeraldError` passes through. */
export function cannotConnect(cause: unknown, what = "Could not connect to Postgres"): HeraldError {
  if (cause instanceof HeraldError) return cause;
  const message = `${what}: ${messageOf(cause).replace(/[.:\s]+$/, "")}. ${connectionAdvice(cause)}`;
  return new HeraldError("CONNECTION_FAILED", message, { cause });
}
