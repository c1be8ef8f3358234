// What a gateway knows besides its sessions. A host may store it, and pass it to a later gateway.
import type { GatewayCounts } from "../protocol/reports.ts";

export interface GatewayState {
  /** Whether messages can flow from Postgres, as the sessions were last told. */
  up: boolean;
  /** The cursor that idle sessions were last sent. */
  advanced?: string | undefined;
  /** Stands for the settings under which the sessions got their rights. */
  accessFingerprint?: number | undefined;
  /** While it has members in rooms: its lease in Postgres, and once all is written, how many they are. */
  lease?: { readonly name: string; readonly members?: number } | undefined;
  readonly counts: GatewayCounts;
}

export const newGatewayState = (): GatewayState => ({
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
});
