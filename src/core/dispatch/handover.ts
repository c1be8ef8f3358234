// The last step to a reader: through middleware to a handler, or as the result of an iterator.
import type { HeraldEvent } from "../events.ts";
import type { Handler, Middleware } from "../herald.ts";

export type Taken = HeraldEvent | HeraldEvent[];
export type Step = IteratorResult<Taken>;

let recent: Taken | undefined;
let recentStep: Promise<Step>;

/** Iterators on one channel take the same event one after another, so they share one settled promise. */
export function stepOf(value: Taken): Promise<Step> {
  if (Array.isArray(value)) return Promise.resolve({ done: false, value });
  if (value !== recent) {
    recent = value;
    recentStep = Promise.resolve({ done: false, value });
  }
  return recentStep;
}

export function throughMiddleware(
  chain: readonly Middleware[],
  handler: Handler,
  event: HeraldEvent,
): Promise<void> {
  const step = async (index: number): Promise<void> => {
    const middleware = chain[index];
    await (middleware ? middleware(event, () => step(index + 1)) : handler(event));
  };
  return step(0);
}
