// Checks and encodes what `notify` is given, and hands it to the driver in the order of the calls.
import { Turns } from "../async/turns.ts";
import { encode } from "../codecs/channel-types.ts";
import type { Driver, NotifyOptions } from "../driver.ts";
import { toHeraldError } from "../errors.ts";
import { checkTopic } from "../topics.ts";
import type { DispatcherContext } from "./context.ts";

export type Send = (channel: string, data: unknown, options: NotifyOptions) => Promise<void>;

/** Gives nothing for a driver that cannot send. */
export function sender(driver: Driver, context: DispatcherContext): Send | undefined {
  const notify = driver.notify?.bind(driver);
  if (!notify) return undefined;
  /** While a send waits for something, later sends stay behind it. */
  const turns = new Turns();

  return async (channel, data, options) => {
    checkTopic(typeof channel === "string" ? channel : "", driver.maxChannelBytes);
    const payload = encode(context.router.types, channel, data);
    // Waiting for a LISTEN that was asked for earlier lets `once` hear a `notify` made right after it.
    const waiting = options.client ? undefined : (context.feed.underway(channel) ?? turns.pending);
    context.busy++;
    try {
      if (!waiting && typeof payload === "string") return await notify(channel, payload, options);
      const ready = Promise.all([payload, waiting]);
      // A failure is thrown in its turn. That turn ends when the send has begun, and does not wait for its answer.
      ready.catch(() => {});
      const { sent } = await turns.run(async () => ({ sent: notify(channel, (await ready)[0], options) }));
      await sent;
    } catch (error) {
      throw toHeraldError(error, "CONNECTION_FAILED", "Could not send");
    } finally {
      context.done();
    }
  };
}
