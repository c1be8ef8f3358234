// Waits until a server action's write is in the live rows, and tells the user if it is not.
import type { LiveRows } from "pgherald/client";
import { useState } from "react";
import type { Outcome } from "../app/actions.ts";

export function useSave(awaitTransaction: LiveRows<unknown>["awaitTransaction"]) {
  const [problem, setProblem] = useState<string>();

  /** Resolves with whether the write is known to have committed. */
  async function save(action: Promise<Outcome>): Promise<boolean> {
    setProblem(undefined);
    const outcome = await action.catch(() => ({ refusal: "The server did not confirm that. Try again." }));
    if ("refusal" in outcome) {
      setProblem(outcome.refusal);
      return false;
    }
    await awaitTransaction(outcome.txid).catch(() => setProblem("That is saved, and will show in a moment."));
    return true;
  }

  const notice = problem && (
    <p className="notice" role="alert">
      {problem}
      <button type="button" aria-label="Dismiss" onClick={() => setProblem(undefined)}>
        ×
      </button>
    </p>
  );
  return { save, notice };
}
