// Sends messages to the log.
import type { Driver } from "../core/driver.ts";
import { HeraldError } from "../core/errors.ts";
import { byteLength, fitsBytes } from "../core/topics.ts";
import { BATCH_ROWS, batchParams, Outbox } from "../drivers/outbox.ts";
import type { SqlDriver } from "../drivers/sql-driver.ts";
import { type Execute, executeOn } from "../drivers/transactions.ts";
import { forbidden } from "./rights.ts";

/** The same as herald.max_payload_bytes(true). */
export const MAX_LOG_PAYLOAD_BYTES = 1024 * 1024;

const PUBLISH = `select count(herald.publish(channel, payload))::int from ${BATCH_ROWS}`;

/** Writes all the payloads in one statement, and so in one transaction. */
export async function publish(query: Execute, channels: string[], payloads: string[]): Promise<void> {
  try {
    await query(PUBLISH, batchParams(channels, payloads));
  } catch (cause) {
    const { code } = cause as { code?: string };
    if (code === "42501") throw forbidden("publish", cause);
    if (code !== "3F000" && code !== "42883") throw cause;
    const fix = 'Run "pgherald install", or call install().';
    throw new HeraldError("NOT_INSTALLED", `The schema herald is not installed. ${fix}`, { cause });
  }
}

export function publisher(sql: SqlDriver): NonNullable<Driver["notify"]> {
  const outbox = new Outbox((channels, payloads) => publish(sql.query, channels, payloads));
  return async (channel, payload, { client }) => {
    if (!fitsBytes(payload, MAX_LOG_PAYLOAD_BYTES)) {
      throw new HeraldError(
        "PAYLOAD_TOO_LARGE",
        `The payload for ${JSON.stringify(channel)} has ${byteLength(payload)} bytes, and the log takes ` +
          `${MAX_LOG_PAYLOAD_BYTES}. Store it in a table and send its key.`,
      );
    }
    await (client === undefined
      ? outbox.push(channel, payload)
      : publish(executeOn(client), [channel], [payload]));
  };
}
