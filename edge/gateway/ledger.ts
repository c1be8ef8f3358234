// What a Gateway must remember besides its sockets, above all its place in the stream.
import type { GatewayCounts } from "../../src/protocol/reports.ts";
import type { Shelf } from "../shelf.ts";

interface Stored {
  name: string;
  /** Whether `cursor` is exactly how far the sockets have been sent the stream. */
  parked: boolean;
  cursor?: string | undefined;
  /** What every socket was last told: the idle cursor, and whether the source is up. */
  advanced?: string | undefined;
  up: boolean;
  readonly counts: GatewayCounts;
}

/**
 * The place is written only on parking. An object with an open link cannot hibernate, and whatever else ends it
 * ends its sockets too, so a row for each round would be billed, and would hold sends back, for nothing.
 */
export class Ledger {
  readonly stored: Stored;
  readonly #shelf: Shelf;

  constructor(shelf: Shelf) {
    this.#shelf = shelf;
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

  /** `parked` says that nothing more will be sent until the next dial. */
  note(cursor: string | undefined, parked: boolean): void {
    if (!parked && !this.stored.parked) return;
    Object.assign(this.stored, { cursor, parked });
    this.save();
  }

  save(): void {
    this.#shelf.put("gateway", 0, this.stored);
  }
}
