// Times a real message from its sending to its arrival.
import { randomUUID } from "node:crypto";
import { abortable } from "../../core/async/time.ts";
import { messageOf } from "../../core/errors.ts";
import type { Herald } from "../../core/herald.ts";
import { formatDuration } from "../output/wording.ts";
import type { Finding } from "./finding.ts";

const TIMEOUT_MS = 10_000;

export interface Trip {
  readonly check: string;
  /** The message's route, as it is shown to the user. */
  readonly way: string;
  readonly channel: string;
  open(): Promise<Pick<Herald, "listen" | "close">>;
  send(channel: string, payload: string): Promise<unknown>;
  /** What to do about a failure. `error` is undefined when the message just never came. */
  fix(error: unknown): string;
}

/** This never rejects, because a failure is reported as a finding. */
export async function roundTrip({ check, way, channel, open, send, fix }: Trip): Promise<Finding> {
  const payload = JSON.stringify({ doctor: randomUUID() });
  let herald: Pick<Herald, "listen" | "close"> | undefined;
  let signal: AbortSignal | undefined;
  try {
    herald = await open();
    signal = AbortSignal.timeout(TIMEOUT_MS);
    const subscription = await herald.listen(channel, { signal });
    const start = performance.now();
    await abortable(send(channel, payload), signal);
    for await (const event of subscription) {
      if (event.type !== "message" || event.payload !== payload) continue;
      const roundTripMs = Math.round((performance.now() - start) * 10) / 10;
      return {
        check,
        status: "ok",
        message: `A message came back ${way} in ${formatDuration(roundTripMs)}.`,
        roundTripMs,
      };
    }
  } catch (error) {
    if (!signal?.aborted) return { check, status: "fail", message: messageOf(error), fix: fix(error) };
  } finally {
    await herald?.close();
  }
  const message = `A message sent ${way} did not arrive in ${formatDuration(TIMEOUT_MS)}.`;
  return { check, status: "fail", message, fix: fix(undefined) };
}
