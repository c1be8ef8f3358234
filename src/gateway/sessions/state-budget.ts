// Counts what one `subscribe` request adds to a session's stored state, against the limit.
import { byteLength, type Topic } from "../../core/topics.ts";
import { MAX_STATE_BYTES, type Session } from "./session.ts";

/** What a request adds besides its topics. */
const REQUEST_BYTES = 40;

/** Only rules need the claims, so a session that relies on no rule gives their room up to granted topics. */
export class StateBudget {
  readonly #session: Session;
  readonly #reliesOnRules: () => boolean;
  #bytes: number;
  #needsClaims = false;

  constructor(session: Session, reliesOnRules: () => boolean) {
    this.#session = session;
    this.#reliesOnRules = reliesOnRules;
    this.#bytes = session.sizeWith({}) + REQUEST_BYTES;
  }

  /** Takes the room for `topic`, if there is any. */
  take(topic: Topic, needsClaims: boolean): boolean {
    const session = this.#session;
    const size = byteLength(JSON.stringify(topic)) + 1;
    if (needsClaims && !session.state.identity) return false;
    if (this.#bytes + size > MAX_STATE_BYTES) {
      if (needsClaims || !session.state.identity) return false;
      this.#needsClaims ||= this.#reliesOnRules();
      const freed = this.#needsClaims ? 0 : session.sizeWith({}) - session.sizeWith({ identity: null });
      if (this.#bytes + size - freed > MAX_STATE_BYTES) return false;
      session.state.identity = null;
      this.#bytes -= freed;
    }
    this.#bytes += size;
    this.#needsClaims ||= needsClaims;
    return true;
  }
}
