// Shows the latest events, newest first.
import { copyTemplate, find } from "./dom.ts";

const MAX_SHOWN = 60;
const clock = new Intl.DateTimeFormat(undefined, { timeStyle: "medium", hourCycle: "h23" });
const list = find("#events");
let waiting: { kind: string; text: string; at: number }[] = [];

function draw(): void {
  for (const { kind, text, at } of waiting.slice(-MAX_SHOWN)) {
    const line = copyTemplate("#event-template");
    line.dataset.kind = kind;
    find("time", line).textContent = clock.format(at);
    find(".kind", line).textContent = kind;
    find(".text", line).textContent = text;
    list.prepend(line);
  }
  waiting = [];
  while (list.childElementCount > MAX_SHOWN) list.lastElementChild?.remove();
}

/** Events that come together are drawn together, so a burst costs no more than a screenful. */
export function logEvent(kind: string, text: string): void {
  if (waiting.push({ kind, text, at: Date.now() }) === 1) queueMicrotask(draw);
}
