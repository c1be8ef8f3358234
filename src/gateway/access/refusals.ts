// What a client is told when it may not have a topic. The texts are fixed, so none can come from Postgres or a rule.
import type { ErrorCode } from "../../core/errors.ts";
import { type Topic, topicText } from "../../core/topics.ts";

export interface Refusal {
  readonly code: ErrorCode;
  readonly message: string;
  /** What the operator can do about it. It goes to the log, because an application may show `message` to its users. */
  readonly advice?: string;
  /** The true cause, where `message` hides it. Only the operator's record of refusals has it. */
  readonly trueCause?: string;
}

const NOT_YOURS = "You may not listen to this channel.";

/** By the code with which the upstream refused the topic. */
export const UPSTREAM: Partial<Record<ErrorCode, Omit<Refusal, "code">>> = {
  FORBIDDEN: {
    message: NOT_YOURS,
    advice:
      "It may not leave the database. If it should, add it to the channels of the bridge or the Node gateway, and check that its role may listen.",
  },
  UNSUPPORTED: {
    message: "Patterns need durable mode. Use names, or make the bridge or the Node gateway durable.",
  },
  INVALID_CHANNEL: { message: "This name is too long for NOTIFY. Use at most 63 bytes, or durable mode." },
  LIMIT_EXCEEDED: {
    message: "As many channels are in use as are allowed. Try later.",
    advice:
      "Too many channels are in use. Raise HERALD_MAX_PUBLIC_CHANNELS for public ones, or HERALD_MAX_HUB_CHANNELS (maxPrivateChannels in Node).",
  },
};

const BAD_TOKEN: Refusal = {
  code: "UNAUTHORIZED",
  message: "This channel is private, and the token is not valid or has expired. Send a fresh one.",
};

/** The same whether there is no rule, or the rule said no or failed. */
const NOT_ALLOWED: Refusal = {
  code: "FORBIDDEN",
  message: NOT_YOURS,
  advice:
    "It is not public, and no token or rule allows it. If this client should hear it, grant it in the token or add a rule. If everyone should, add it to HERALD_PUBLIC_CHANNELS (publicChannels in Node).",
};

export const EXPIRED: Refusal = { ...BAD_TOKEN, trueCause: "The session's token has expired." };

export const AFTER_BAD_TOKEN: Refusal = { ...BAD_TOKEN, trueCause: "The session's token was refused." };

export const NO_TOKEN: Refusal = {
  ...NOT_ALLOWED,
  trueCause: "The channel is not public, and the client has sent no token.",
};

export const NOT_GRANTED: Refusal = {
  ...NOT_ALLOWED,
  trueCause: "The token does not grant the channel. The authorize hook gave no claims, so no rule was asked.",
};

export const NO_RULE_ALLOWS: Refusal = {
  ...NOT_ALLOWED,
  trueCause: "The token does not grant the channel, and no rule allowed it.",
};

export const NO_ROOM_FOR_CLAIMS: Refusal = {
  code: "FORBIDDEN",
  message:
    "The token does not grant this channel, and its claims do not fit the socket, so no rule was asked. Use a smaller token.",
};

export const NOT_A_ROOM: Refusal = {
  code: "FORBIDDEN",
  message: "This channel is not a room.",
  advice: "It is not listed as a room. If it should be one, add it to HERALD_ROOMS (rooms in Node).",
};

export const NO_ROOMS_UPSTREAM: Omit<Refusal, "code"> = {
  message: "Rooms need durable mode (--durable on the gateway or bridge), and pgherald 0.2.0 in the bridge.",
};

export const RESERVED: Refusal = {
  code: "FORBIDDEN",
  message: "This channel is pgherald's own. Use another name.",
};

/** Any client can cause a refusal, so each piece of advice is logged no more often than this. */
const ADVISE_EVERY_MS = 60_000;

/** Returns a function that logs a refusal's advice for the operator. */
export function adviser(): (topic: Topic, refusal: Refusal) => void {
  const quietUntil = new Map<string, number>();
  return (topic, { advice }) => {
    if (!advice || Date.now() < (quietUntil.get(advice) ?? 0)) return;
    quietUntil.set(advice, Date.now() + ADVISE_EVERY_MS);
    console.warn(`pgherald: a client was refused ${JSON.stringify(topicText(topic))}. ${advice}`);
  };
}
