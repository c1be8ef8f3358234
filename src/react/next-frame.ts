// Gathers the updates of all live hooks into one turn for each frame, which React renders together.

/** A hidden tab has no frames, but may still show a count in its title. */
const HIDDEN_MS = 250;

const due = new Set<() => void>();

/** Runs `update` before the next frame, once however often it is passed until then. */
export function onNextFrame(update: () => void): void {
  if (!due.size) {
    const run = (): void => {
      clearTimeout(timer);
      if (frame) cancelAnimationFrame(frame);
      const updates = [...due];
      due.clear();
      for (const each of updates) each();
    };
    const frame = globalThis.requestAnimationFrame?.(run);
    const timer = setTimeout(run, frame ? HIDDEN_MS : 16);
  }
  due.add(update);
}
