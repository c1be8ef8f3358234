// Where on the page the reader is. It lives in the address, so that links and the back button work.
import { useSyncExternalStore } from "react";

export interface Place {
  readonly view?: string | undefined;
  readonly channel?: string | undefined;
  /** Claims and tokens stay out of the address, and so out of the browser's history. */
  readonly sub?: string | undefined;
}

export const linkTo = (place: Place): string =>
  `#${new URLSearchParams(Object.entries(place).filter(([, value]) => value))}`;

export function goTo(place: Place): void {
  location.hash = linkTo(place);
}

function onChange(changed: () => void): () => void {
  addEventListener("hashchange", changed);
  return () => removeEventListener("hashchange", changed);
}

export const usePlace = (): Place =>
  Object.fromEntries(new URLSearchParams(useSyncExternalStore(onChange, () => location.hash).slice(1)));
