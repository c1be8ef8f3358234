// The gateways through which the inspector's page follows a channel. Each runs only while a page uses it.
import type { IncomingMessage } from "node:http";
import type { Duplex } from "node:stream";
import { startGateway } from "../../server/gateway.ts";
import type { Gateway } from "../../server/options.ts";
import { settingsFromOptions } from "../../server/settings.ts";
import type { UserGrant } from "./reports.ts";

export class Viewers {
  readonly #target: string | undefined;
  readonly #durable: boolean;
  #gateway: Promise<Gateway> | undefined;
  #sockets = 0;

  constructor(target: string | undefined, durable: boolean) {
    this.#target = target;
    this.#durable = durable;
  }

  /** The request must have shown the inspector's secret, since its token is whatever grant it asks for. */
  async upgrade(request: IncomingMessage, stream: Duplex, head: Buffer): Promise<void> {
    this.#sockets++;
    stream.once("close", () => --this.#sockets || this.close());
    this.#gateway ??= startGateway(this.#target, settingsFromOptions({}), {
      durable: this.#durable,
      isGuest: true,
      lazy: true,
      // The probe sends a notification, and the inspector only reads.
      probe: false,
      authorize: (token) => ({ ...(JSON.parse(token) as UserGrant), expiresAt: Number.POSITIVE_INFINITY }),
      // The page shows that Postgres is away, and why.
      onError() {},
    });
    (await this.#gateway).handleUpgrade(request, stream, head);
  }

  async close(): Promise<void> {
    const gateway = this.#gateway;
    this.#gateway = undefined;
    await (await gateway)?.close();
  }
}
