// Asks equal questions once, for all who wait for them.
import type { Asking } from "../core/driver.ts";
import { type Answer, isAboutPast, type Question } from "../protocol/bridge-frames.ts";

/** Never rejects: a failure, or an aborted signal, gives a failed answer. */
export type Ask = (question: Question, asking: Asking) => Promise<Answer>;

/** Those who will get one answer. The first of them is charged for it. */
interface Party {
  readonly askers: Map<(answer: Answer) => void, Asking>;
  readonly allLeft: AbortController;
}

const newParty = (): Party => ({ askers: new Map(), allLeft: new AbortController() });

/**
 * An answer about the past stays true, so a later asker shares the question that is under way. One about the present must
 * not be given what Postgres said before it asked. It waits for that question to end, with all who come meanwhile.
 */
export function sharingEqual(ask: Ask): Ask {
  const open = new Map<string, { asked: Party; next: Party }>();

  const askInTurn = async (key: string, question: Question, first: Party): Promise<void> => {
    for (let asked = first; asked.askers.size; ) {
      const parties = { asked, next: newParty() };
      open.set(key, parties);
      const [asking] = asked.askers.values();
      const answer = await ask(question, { ...asking, signal: asked.allLeft.signal });
      for (const settle of asked.askers.keys()) settle(answer);
      asked = parties.next;
    }
    open.delete(key);
  };

  return (question, asking) =>
    new Promise((resolve) => {
      const { signal } = asking;
      if (signal?.aborted) return resolve({ failed: true });
      const key = JSON.stringify(question);
      const parties = open.get(key);
      const joins = parties && isAboutPast(question) && !parties.asked.allLeft.signal.aborted;
      const party = joins ? parties.asked : (parties?.next ?? newParty());
      const settle = (answer: Answer): void => {
        signal?.removeEventListener("abort", leave);
        party.askers.delete(settle);
        resolve(answer);
      };
      const leave = (): void => {
        settle({ failed: true });
        if (!party.askers.size && open.get(key)?.asked === party) party.allLeft.abort();
      };
      signal?.addEventListener("abort", leave);
      party.askers.set(settle, asking);
      if (!parties) void askInTurn(key, question, party);
    });
}
