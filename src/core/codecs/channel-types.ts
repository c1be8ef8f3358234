// Applies each channel's codec or schema, to payloads coming in and to values going out.
import type { StandardSchemaV1 } from "@standard-schema/spec";
import { settlesWithin } from "../async/time.ts";
import type { Entry, MessageEntry } from "../driver.ts";
import { HeraldError, messageOf } from "../errors.ts";
import { isStorable, parseTopic, TopicMap, withWildcards } from "../topics.ts";
import { type Codec, defaultCodec } from "./codecs.ts";

/** Channels, by name or by pattern, each with a codec or a Standard Schema for its JSON. */
export type Channels = Readonly<Record<string, Codec<unknown> | StandardSchemaV1>>;

/** Later messages wait behind an asynchronous schema, to keep their order. This bounds that wait. */
const VALIDATION_TIMEOUT_MS = 5_000;

/** The schema's output. It throws, or rejects, with the first issue. */
export function validate(
  schema: StandardSchemaV1,
  value: unknown,
): { value: unknown } | Promise<{ value: unknown }> {
  const accept = (result: StandardSchemaV1.Result<unknown>): { value: unknown } => {
    if (!result.issues) return result;
    const [issue] = result.issues;
    const path = issue?.path?.map((step) => String(typeof step === "object" ? step.key : step)).join(".");
    throw new Error(`${path ? `${path}: ` : ""}${issue?.message}`, { cause: result.issues });
  };
  const result = schema["~standard"].validate(value);
  if (!(result instanceof Promise)) return accept(result);
  return settlesWithin(result, VALIDATION_TIMEOUT_MS).then((settled) =>
    settled ? result.then(accept) : Promise.reject(new Error("its schema gave no answer")),
  );
}

const invalid = (channel: string, cause: unknown): HeraldError =>
  new HeraldError(
    "INVALID_PAYLOAD",
    `A payload does not fit channel ${JSON.stringify(channel)}: ${messageOf(cause)}. Fix the payload, or the channel's codec.`,
    { cause },
  );

export class ChannelTypes {
  readonly #types = new TopicMap<Channels[string]>();
  readonly #report: (error: HeraldError) => void;

  constructor(channels: Channels, report: (error: HeraldError) => void) {
    this.#report = report;
    for (const [name, type] of Object.entries(channels)) {
      if (!("~standard" in Object(type) || (type as Partial<Codec<unknown>>)?.decode)) {
        throw new HeraldError("INVALID_OPTION", `channels.${name} must be a codec or a Standard Schema.`);
      }
      this.#types.set(parseTopic(withWildcards(name)), type);
    }
  }

  /** Adds `data` to the entry, or gives the gap that stands for it. Never throws or rejects. */
  decode(entry: MessageEntry): Entry | Promise<Entry> {
    const type = this.typeOf(entry.channel);
    try {
      if (!("~standard" in type)) {
        entry.data = type.decode(entry.payload);
        return entry;
      }
      const accept = ({ value }: { value: unknown }): Entry => Object.assign(entry, { data: value });
      const result = validate(type, defaultCodec.decode(entry.payload));
      return result instanceof Promise
        ? result.then(accept, (cause) => this.#refuse(entry, cause))
        : accept(result);
    } catch (cause) {
      return this.#refuse(entry, cause);
    }
  }

  typeOf(channel: string): Channels[string] {
    return (this.#types.size && this.#types.match(channel)[0]) || defaultCodec;
  }

  #refuse({ channel, cursor, source }: MessageEntry, cause: unknown): Entry {
    this.#report(invalid(channel, cause));
    return { type: "gap", reason: "invalid", dropped: 1, cursor, source };
  }
}

/** The payload for `data`. Throws or rejects with `INVALID_PAYLOAD`. */
export function encode(types: ChannelTypes, channel: string, data: unknown): string | Promise<string> {
  const type = types.typeOf(channel);
  try {
    const isSchema = "~standard" in type;
    const payload = (isSchema ? defaultCodec : type).encode(data);
    if (typeof payload !== "string" || !isStorable(payload))
      throw new Error("it must be Unicode text with no NUL");
    // Checked as listeners will read it, so that what is sent cannot turn into a gap.
    const result = isSchema && validate(type, defaultCodec.decode(payload));
    if (!(result instanceof Promise)) return payload;
    return result.then(
      () => payload,
      (cause) => Promise.reject(invalid(channel, cause)),
    );
  } catch (cause) {
    throw invalid(channel, cause);
  }
}
