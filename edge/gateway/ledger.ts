// What a Gateway must remember besides its sockets, above all its place in the stream.
import type { GatewayCounts } from "../../src/protocol/reports.ts";
import type { Shelf } from "../shelf.ts";
import type { Client } from "./client.ts";

interface Stored {
  name: string;
  /** Whether `cursor` is the true place. If not, a socket's attachment has it. */
  parked: boolean;
  cursor?: string | undefined;
  /** What every socket was last told: the idle cursor, and whether the source is up. */
  advanced?: string | undefined;
  up: boolean;
  readonly counts: GatewayCounts;
}

/**
 * The place must survive an eviction exactly, or sockets would get a message twice. A row for each round would be
 * billed and would hold sends back, so while the link is open it rides on one socket's attachment, which is free.
 */
export class Ledger {
  readonly stored: Stored;
  readonly #shelf: Shelf;
  readonly #clients: ReadonlyMap<WebSocket, Client>;
  #bearer: Client | undefined;

  constructor(shelf: Shelf, clients: ReadonlyMap<WebSocket, Client>) {
    this.#shelf = shelf;
    this.#clients = clients;
    this.stored = shelf.one<Stored>("gateway") ?? {
      name: "",
      parked: true,
      up: true,
      counts: {
        connections: 0,
        deliveries: 0,
        frames: 0,
        dropped: 0,
        slowCloses: 0,
        refusals: 0,
        reconnects: 0,
        gaps: {},
      },
    };
  }

  /** The place, once the sockets are restored. `undefined` means that it went with a socket that has closed. */
  recover(): { cursor?: string | undefined } | undefined {
    this.#bearer = [...this.#clients.values()].find((client) => client.bookmark);
    return this.stored.parked ? this.stored : this.#bearer?.bookmark;
  }

  /** Notes the place. `parked` says that nothing more will be sent until the next dial. */
  note(cursor: string | undefined, parked: boolean): void {
    if (!this.#bearer || this.#bearer.closed) [this.#bearer] = this.#clients.values();
    this.#bearer?.mark(parked ? undefined : { cursor });
    if (parked === this.stored.parked && (!parked || cursor === this.stored.cursor)) return;
    Object.assign(this.stored, { cursor, parked });
    this.save();
  }

  save(): void {
    this.#shelf.put("gateway", 0, this.stored);
  }
}
