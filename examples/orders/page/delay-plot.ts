// Plots how long each change took from its write in Postgres to the frame that shows it.
import { find } from "./dom.ts";
import { request } from "./requests.ts";

const MAX_BARS = 40;
const CLOCK_READINGS = 5;
const delays: number[] = [];
/** What to add to `Date.now()` to get the database's time. */
let clockOffsetMs = 0;

/** The database may be on another machine. Of a few readings of its clock, the quickest is the truest. */
export async function matchClock(): Promise<void> {
  let quickestMs = Number.POSITIVE_INFINITY;
  for (let reading = 0; reading < CLOCK_READINGS; reading++) {
    const askedAt = Date.now();
    const { now } = await request<{ now: number }>("GET", "clock");
    const tripMs = Date.now() - askedAt;
    const offsetMs = now - (askedAt + tripMs / 2);
    // A reading that falls within the trip shows no difference, and one machine's clock needs no correction.
    if (tripMs < quickestMs) clockOffsetMs = Math.abs(offsetMs) > tripMs / 2 + 1 ? offsetMs : 0;
    quickestMs = Math.min(quickestMs, tripMs);
  }
}

const format = (ms = 0): string => (ms < 1000 ? `${Math.round(ms)} ms` : `${(ms / 1000).toFixed(1)} s`);

/** The least of 10, 20, 50, 100, 200… that is at least `ms`. */
function axisTop(ms: number): number {
  const unit = 10 ** Math.floor(Math.log10(Math.max(ms, 10)));
  return unit * ([1, 2, 5].find((step) => step * unit >= ms) ?? 10);
}

function draw(): void {
  const sorted = delays.toSorted((a, b) => a - b);
  const topMs = axisTop(sorted.at(-1) ?? 0);
  find("#delay-latest").textContent = format(delays.at(-1));
  find("#delay-median").textContent = format(sorted[Math.floor(sorted.length / 2)]);
  find("#delay-slowest").textContent = format(sorted.at(-1));
  const bars = delays.map((ms) => {
    const bar = Object.assign(document.createElement("i"), { title: format(ms) });
    bar.style.height = `${(100 * ms) / topMs}%`;
    return bar;
  });
  const plot = find("#plot");
  plot.dataset.top = format(topMs);
  plot.replaceChildren(...bars);
}

/** Call it once rows with these `written_at` times are in the document. A hidden tab has no frames to time. */
export function plotDelays(writtenAt: string[]): void {
  if (document.hidden || writtenAt.length === 0) return;
  requestAnimationFrame(() => {
    const now = Date.now() + clockOffsetMs;
    delays.push(...writtenAt.slice(-MAX_BARS).map((time) => Math.max(0, now - Date.parse(time))));
    delays.splice(0, delays.length - MAX_BARS);
    draw();
  });
}
