// What a Gateway must remember besides its sockets, above all its place in the stream.
import { type GatewayState, newGatewayState } from "../../src/gateway/state.ts";
import type { Store } from "../store.ts";

interface Stored extends GatewayState {
  name: string;
  /** Whether `cursor` is exactly how far the sockets have been sent the stream. */
  parked: boolean;
  cursor?: string | undefined;
}

/**
 * The cursor is written only when the Gateway parks. A Gateway with an open link cannot hibernate, and anything else
 * that ends it also ends its sockets. Writing after each round would therefore add cost and delay for no gain.
 */
export class StoredGatewayState {
  readonly stored: Stored;
  readonly #store: Store;

  constructor(store: Store) {
    this.#store = store;
    this.stored = store.one<Stored>("gateway") ?? {
      name: "",
      parked: true,
      ...newGatewayState(),
    };
  }

  /** `parked` says that nothing more will be sent until the next dial. */
  record(cursor: string | undefined, parked: boolean): void {
    if (!parked && !this.stored.parked) return;
    Object.assign(this.stored, { cursor, parked });
    this.save();
  }

  save(): void {
    this.#store.put("gateway", 0, this.stored);
  }
}
