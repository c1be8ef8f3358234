// A gateway's recent refusals with their true causes, for its operator. It is bounded, and holds no token.
import { decodeJwt } from "jose";
import { type Topic, topicText } from "../../core/topics.ts";
import type { RecordedRefusal } from "../../protocol/inspection.ts";
import type { Session } from "../sessions/session.ts";
import { claimText } from "./grant-templates.ts";
import type { Refusal } from "./refusals.ts";

export const MAX_REFUSALS = 200;
/** One user, or all who have no name, cannot push out everyone else's. */
export const MAX_REFUSALS_PER_USER = 20;
const MAX_AGE_MS = 86_400_000;
const MAX_TEXT_CHARS = 300;

/** A client may send a JWT in place of a channel, and a hook's error may quote a part of one. */
const JWT = /eyJ[\w-]{8,}(\.[\w-]*){0,2}/g;

/** The copy lets go of the frame that the text was cut from. */
const keepable = (text: string): string =>
  [...text.slice(0, MAX_TEXT_CHARS).replace(JWT, "<token>")].join("");

/** Where a host whose memory does not last keeps the record. */
export interface RefusalStore {
  load(): RecordedRefusal[] | undefined;
  /** `refusals` is always the same array, so a store may write it later. */
  save(refusals: readonly RecordedRefusal[]): void;
}

export const subOf = ({ state }: Session): string | undefined => claimText(state.identity?.claims.sub);

function claimedSub(token: string): string | undefined {
  try {
    return claimText(decodeJwt(token).sub);
  } catch {
    return undefined;
  }
}

export class RefusalRecord {
  readonly #store: RefusalStore | undefined;
  /** Who each session's last refused token said that it was. */
  readonly #claimed = new WeakMap<Session, string | undefined>();
  #loaded: RecordedRefusal[] | undefined;

  constructor(store?: RefusalStore) {
    this.#store = store;
  }

  /** The newest comes first. With `sub`, only that user's. */
  list(sub?: string): RecordedRefusal[] {
    const wanted = sub === undefined ? undefined : keepable(sub);
    return this.#refusals
      .filter(({ at, sub }) => at > Date.now() - MAX_AGE_MS && (wanted === undefined || sub === wanted))
      .reverse();
  }

  addToken(session: Session, token: string, refusal: Refusal): void {
    const claimed = claimedSub(token);
    this.#claimed.set(session, claimed && keepable(claimed));
    this.#add(session, undefined, refusal, true);
  }

  addTopic(session: Session, topic: Topic, refusal: Refusal): void {
    this.#add(session, keepable(String(topicText(topic))), refusal, !!session.state.rejected);
  }

  /** The oldest comes first. */
  get #refusals(): RecordedRefusal[] {
    this.#loaded ??= this.#store?.load() ?? [];
    return this.#loaded;
  }

  #add(session: Session, channel: string | undefined, refusal: Refusal, isRejected: boolean): void {
    const refusals = this.#refusals;
    const verified = subOf(session);
    const claimed = isRejected ? this.#claimed.get(session) : undefined;
    const sub = claimed ?? (verified && keepable(verified));
    const unverified = (claimed !== undefined && claimed !== verified) || undefined;
    const cause = keepable(refusal.trueCause ?? refusal.advice ?? refusal.message);
    // Anyone can claim any name, so all unverified refusals share the room of those with no name.
    const own = refusals.filter((other) =>
      unverified || sub === undefined
        ? other.unverified || other.sub === undefined
        : !other.unverified && other.sub === sub,
    );
    const same = own.find((other) => other.sub === sub && other.channel === channel && other.cause === cause);
    const oldest = own.length >= MAX_REFUSALS_PER_USER ? own[0] : refusals.at(-MAX_REFUSALS);
    const replaced = same ?? oldest;
    if (replaced) refusals.splice(refusals.indexOf(replaced), 1);
    const count = (same?.count ?? 0) + 1;
    refusals.push({ at: Date.now(), count, sub, unverified, channel, code: refusal.code, cause });
    this.#store?.save(refusals);
  }
}
