// What a client is told when it may not have a topic. The texts are fixed, so none can come from Postgres or a rule.
import type { ErrorCode } from "../../core/errors.ts";

export interface Refusal {
  readonly code: ErrorCode;
  readonly message: string;
}

/** By the code with which the upstream refused the topic. */
export const UPSTREAM: Partial<Record<ErrorCode, string>> = {
  FORBIDDEN:
    "This channel may not leave the database. Add it to the channels of the bridge or the Node gateway, and check that its role may listen.",
  UNSUPPORTED: "Patterns need durable mode. Use names, or make the bridge or the Node gateway durable.",
  INVALID_CHANNEL: "This name is too long for NOTIFY. Use at most 63 bytes, or durable mode.",
  LIMIT_EXCEEDED:
    "As many channels are in use as are allowed. Try later, or raise HERALD_MAX_PUBLIC_CHANNELS for public ones, or HERALD_MAX_HUB_CHANNELS (maxPrivateChannels in Node).",
};

export const BAD_TOKEN: Refusal = {
  code: "UNAUTHORIZED",
  message: "This channel is private, and the token is not valid or has expired. Send a fresh one.",
};

/** The same whether there is no rule, or the rule said no, failed or was too slow. */
export const NOT_ALLOWED: Refusal = {
  code: "FORBIDDEN",
  message:
    "This channel is not public, and no token or rule allows it. Add it to HERALD_PUBLIC_CHANNELS, grant it, or add a rule.",
};

export const NO_ROOM_FOR_CLAIMS: Refusal = {
  code: "FORBIDDEN",
  message:
    "The token does not grant this channel, and its claims do not fit the socket, so no rule was asked. Use a smaller token.",
};

export const RESERVED: Refusal = {
  code: "FORBIDDEN",
  message: "This channel is pgherald's own. Use another name.",
};
