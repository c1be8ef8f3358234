// A model of what sql/functions/60_queries/ keeps and publishes. It runs a query whole, and knows nothing of routes.
import { type Data, type KeyedRow, QUERY_CHANNELS, type QueryChannel, ROWS_OF } from "./application.ts";

export interface QueryState {
  readonly channel: QueryChannel;
  /** The result that is kept, while the channel is open. */
  kept: KeyedRow[] | undefined;
  /** Whether there are notes that it has not taken in, or the channel has just been opened. */
  isBehind: boolean;
}

const message = (table: string, op: string, fields: object): string =>
  JSON.stringify({ op, schema: "herald", table, ...fields, txid: "1" });

/** Its tables are unlogged, so no crash leaves any of it. */
export class LiveQueries {
  /** The compiled queries. The one whose last turn is longest ago comes first. */
  states: QueryState[] = [];

  get uncompiled(): QueryChannel[] {
    return QUERY_CHANNELS.filter((channel) => !this.stateOf(channel));
  }

  get due(): QueryState[] {
    return this.states.filter(({ kept, isBehind }) => kept && isBehind);
  }

  stateOf(channel: string): QueryState | undefined {
    return this.states.find((state) => state.channel === channel);
  }

  compile(channel: QueryChannel): QueryState {
    const state = { channel, kept: undefined, isBehind: false };
    this.states.push(state);
    return state;
  }

  /** Takes note of a write that took the data from `before` to `after`. */
  note(before: Data, after: Data): void {
    for (const state of this.states) {
      state.isBehind ||=
        before.items !== after.items || (state.channel === "board" && before.labels !== after.labels);
    }
  }

  /** Brings the kept result up to `data`, and gives the payloads that say how it differs. */
  takeTurn(state: QueryState, data: Data): string[] {
    const byKey = (rows: KeyedRow[] = []) => new Map(rows.map(([key, row]) => [JSON.stringify(key), row]));
    const kept = byKey(state.kept);
    state.kept &&= ROWS_OF[state.channel](data);
    state.isBehind = false;
    this.states = [...this.states.filter((other) => other !== state), state];
    const fresh = byKey(state.kept);
    return [...new Set([...kept.keys(), ...fresh.keys()])].flatMap((key) => {
      const [old = null, row = null] = [kept.get(key), fresh.get(key)];
      if (JSON.stringify(old) === JSON.stringify(row)) return [];
      return message(state.channel, old ? (row ? "update" : "delete") : "insert", {
        key: JSON.parse(key),
        new: row,
        old,
      });
    });
  }

  /** Gives the payload that makes whoever is still there load again. */
  close(state: QueryState): string {
    state.kept = undefined;
    return message(state.channel, "reload", { key: null, new: null, old: null });
  }
}
