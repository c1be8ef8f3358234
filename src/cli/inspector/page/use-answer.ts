// Asks the inspector's server, once or again and again. A hidden tab asks nothing.
import { useEffect, useState } from "react";
import { sleep } from "../../../core/async/time.ts";

export interface Answer<Result> {
  /** The latest result, which stays while a later question fails. */
  readonly result?: Result | undefined;
  readonly error?: string | undefined;
}

const STOPPED = "The inspector has stopped. Run `pgherald inspect` again, and open its new link.";

/** `everyMs` repeats the question. Without it, only a question that has failed is asked again. */
export function useAnswer<Result>(route: string, question: object, everyMs?: number): Answer<Result> {
  const body = JSON.stringify(question);
  const [answer, setAnswer] = useState<Answer<Result> & { body?: string }>({});
  useEffect(() => {
    const leaving = new AbortController();
    const { signal } = leaving;
    const ask = async (): Promise<void> => {
      for (;;) {
        while (document.hidden)
          await new Promise((shown) =>
            document.addEventListener("visibilitychange", shown, { once: true, signal }),
          );
        const next: Answer<Result> = await fetch(route, { method: "POST", body, signal })
          .then((response) => response.json())
          .catch(() => ({ error: STOPPED }));
        signal.throwIfAborted();
        setAnswer((last) => ({ result: last.body === body ? last.result : undefined, ...next, body }));
        if (!everyMs && !next.error) return;
        await sleep(everyMs ?? 3_000, signal);
      }
    };
    ask().catch(() => {});
    return () => leaving.abort();
  }, [route, body, everyMs]);
  return answer.body === body ? answer : {};
}
