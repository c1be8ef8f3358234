// What live rows and live values have in common: where they listen, and how sure they are.
import type { Herald } from "../core/herald.ts";

/** What `connect` gives, in Node or in a browser. */
export type LiveSource = Pick<Herald, "on" | "connected" | "stats">;

/** `stale` means that changes may be missing for now, as during an outage or a reload. */
export type LiveStatus = "live" | "stale" | "closed";
