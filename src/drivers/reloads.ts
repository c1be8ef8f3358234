// A reload says that changes on the channels of a watch's template may have gone unreported.

/** The channel of reloads, in the log and with NOTIFY. Their payload is the template, such as `orders.{1}`. */
export const RELOAD_CHANNEL = "herald.reload";

/** How often the shapes of watches are compared. */
const CHECK_MS = 1_000;
const MAX_CHECK_MS = 3_000;
/** A slow check is made less often, so that it takes no more than this share of the time. */
const CHECK_SHARE = 1 / 150;

/** The pause after a check of shapes that took `tookMs`. */
export const pauseAfterCheck = (tookMs: number): number =>
  Math.min(Math.max(tookMs / CHECK_SHARE, CHECK_MS), MAX_CHECK_MS);
