// Opens a dispatcher in Node.
import type { Channels } from "./core/codecs/channel-types.ts";
import { openDispatcher } from "./core/dispatch/dispatcher.ts";
import type { Herald, HeraldOptions } from "./core/herald.ts";
import { type Target, toDriver, toSqlDriver } from "./drivers/target.ts";
import { logDriver } from "./log/driver.ts";

export interface ConnectOptions<Typed extends Channels = Channels> extends HeraldOptions<Typed> {
  /** Uses the log in place of NOTIFY: nothing is missed, and cursors and patterns work. Default: false. */
  readonly durable?: boolean | undefined;
}

/**
 * Connects, and from then on reconnects by itself until `close`.
 *
 * Fails with `CONNECTION_FAILED` if the first attempt does, with `LISTEN_UNSUPPORTED` on a standby or behind a
 * pooler in transaction mode, and in durable mode with `NOT_INSTALLED` if the schema is missing.
 */
export async function connect<Typed extends Channels = Record<never, never>>(
  target?: Target,
  options: ConnectOptions<Typed> = {},
): Promise<Herald<Typed>> {
  const driver = options.durable ? logDriver(toSqlDriver(target)) : toDriver(target);
  return (await openDispatcher(driver, options)) as unknown as Herald<Typed>;
}
