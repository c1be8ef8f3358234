// The one error class, and its codes.

/** What went wrong. Each code has a heading in `docs/errors.md`. */
export type ErrorCode =
  | "INVALID_CHANNEL"
  | "INVALID_PAYLOAD"
  | "INVALID_OPTION"
  | "PAYLOAD_TOO_LARGE"
  | "CHANNEL_ALREADY_ACTIVE"
  | "CHANNEL_NOT_ACTIVE"
  | "SLOW_READER"
  | "CLOSED"
  | "CONNECTION_FAILED"
  | "LISTEN_UNSUPPORTED"
  | "NOT_INSTALLED"
  | "UNSUPPORTED"
  | "UNAUTHORIZED"
  | "FORBIDDEN"
  | "TIMEOUT"
  | "LIMIT_EXCEEDED";

/** Every error that pgherald raises. Branch on `code`; `cause` holds the error underneath, if any. */
export class HeraldError extends Error {
  override readonly name = "HeraldError";
  readonly code: ErrorCode;

  constructor(code: ErrorCode, message: string, options?: { cause?: unknown }) {
    super(message, options);
    this.code = code;
  }

  /** By name, so that it holds when a program has loaded pgherald through both `import` and `require`. */
  static override [Symbol.hasInstance](value: unknown): boolean {
    return value instanceof Error && value.name === "HeraldError";
  }
}

/** A thrown value as text. Node's error for a host with several addresses has a code and no message. */
export function messageOf(error: unknown): string {
  const { message, code } = (error ?? {}) as { message?: string; code?: string };
  return message || code || String(error);
}

/** Passes a `HeraldError` through, and wraps anything else as `code`, after the words in `what`. */
export function toHeraldError(cause: unknown, code: ErrorCode, what: string): HeraldError {
  return cause instanceof HeraldError
    ? cause
    : new HeraldError(code, `${what}: ${messageOf(cause)}`, { cause });
}

/** Throws `INVALID_OPTION` unless `value` is absent or a number of at least `min`, whole if so asked. */
export function checkNumber(name: string, value: number | undefined, min: number, whole = false): void {
  if (value === undefined || (typeof value === "number" && value >= min && !(whole && value % 1))) return;
  throw new HeraldError(
    "INVALID_OPTION",
    `${name} is ${value}. Use a ${whole ? "whole " : ""}number of at least ${min}.`,
  );
}

export const closedError = (): HeraldError =>
  new HeraldError("CLOSED", "It has been closed. Connect or listen again to go on.");
