// Shows a sentence, or an error, at the foot of the screen for a few seconds.
import { find } from "./dom.ts";

const SHOWN_MS = 4000;
let hiding: ReturnType<typeof setTimeout> | undefined;

export function showNotice(what: unknown): void {
  const notice = find("#notice");
  notice.textContent = what instanceof Error ? what.message : String(what);
  clearTimeout(hiding);
  hiding = setTimeout(() => notice.replaceChildren(), SHOWN_MS);
}
