// Decides whether data that a server rendered may be shown, when it does not say which channel it is from.
import { useInsertionEffect, useRef } from "react";
import { writeJson } from "../core/codecs/json.ts";

/**
 * `initial` as it came with the present topics, until something has `replaced` it. If the topics change and `initial`
 * does not, it belongs to the earlier ones. So one channel's data is never shown for another, nor after something newer.
 */
export function useInitial<Value>(
  initial: Value | undefined,
  topics: unknown,
  replaced: boolean,
): Value | undefined {
  const names = JSON.stringify(topics);
  const committed = useRef({ names, given: initial, usable: initial });
  const last = committed.current;
  let usable = last.usable;
  if (names !== last.names) usable = mayBeSame(initial, last.given) ? undefined : initial;
  if (replaced) usable = undefined;
  useInsertionEffect(() => {
    committed.current = { names, given: initial, usable };
  });
  return usable;
}

/** By content, because an inline value or a server component's prop is a new object on each render. */
function mayBeSame(a: unknown, b: unknown): boolean {
  try {
    return writeJson([a]) === writeJson([b]);
  } catch {
    return true;
  }
}
