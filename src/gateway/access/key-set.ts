// A provider's public keys. However many clients sign in, one fetch is in flight, and the keys outlast a failed one.
import { createLocalJWKSet, errors, type JSONWebKeySet, type JWTVerifyGetKey } from "jose";
import { backoffMs, settlesWithin } from "../../core/async/time.ts";
import { HeraldError, messageOf } from "../../core/errors.ts";

const FETCH_TIMEOUT_MS = 5_000;
/** Keys are fetched again after this long, and used for up to `MAX_STALE_MS` while that fails. */
const FRESH_MS = 600_000;
const MAX_STALE_MS = 3_600_000;
/** A token that names an unknown key causes a fetch, but no more often than this. */
const COOLDOWN_MS = 30_000;
const MIN_PAUSE_MS = 1_000;
const MAX_PAUSE_MS = 60_000;

/** The remote key set of jose is not used, because on Workers it starts a fetch for each caller. */
class KeySet {
  readonly #url: URL;
  #keys: JWTVerifyGetKey | undefined;
  #fetchedAt = Number.NEGATIVE_INFINITY;
  #fetching: { readonly done: Promise<void>; readonly deadline: number } | undefined;
  /** The fetches that have failed in a row, and when the next may start. */
  #failures = 0;
  #retryAt = 0;

  constructor(url: URL) {
    this.#url = url;
  }

  readonly keyFor: JWTVerifyGetKey = async (header, token) => {
    if (this.#ageMs >= FRESH_MS) await this.#refresh();
    try {
      return await this.#usableKeys(MAX_STALE_MS)(header, token);
    } catch (error) {
      if (!(error instanceof errors.JWKSNoMatchingKey)) throw error;
      if (this.#ageMs >= COOLDOWN_MS) await this.#refresh();
      // Only keys that were just fetched can show that a token's key does not exist.
      return this.#usableKeys(COOLDOWN_MS)(header, token);
    }
  };

  get #ageMs(): number {
    return Date.now() - this.#fetchedAt;
  }

  #usableKeys(maxAgeMs: number): JWTVerifyGetKey {
    if (this.#keys && this.#ageMs < maxAgeMs) return this.#keys;
    throw new HeraldError("CONNECTION_FAILED", "The keys at HERALD_JWKS_URL could not be fetched.");
  }

  /** Never rejects. Each caller keeps its own deadline, because a fetch dies with the Durable Object that began it. */
  async #refresh(): Promise<void> {
    const now = Date.now();
    if (now < this.#retryAt) return;
    if (!this.#fetching || this.#fetching.deadline <= now)
      this.#fetching = { done: this.#fetch(), deadline: now + FETCH_TIMEOUT_MS };
    const fetching = this.#fetching;
    if ((await settlesWithin(fetching.done, FETCH_TIMEOUT_MS)) && this.#fetching === fetching)
      this.#fetching = undefined;
  }

  async #fetch(): Promise<void> {
    let retryAfterMs = 0;
    try {
      const response = await fetch(this.#url.href, {
        headers: { Accept: "application/json, application/jwk-set+json", "User-Agent": "pgherald" },
        redirect: "manual",
        signal: AbortSignal.timeout(FETCH_TIMEOUT_MS),
      });
      if (response.status !== 200) {
        retryAfterMs = Number(response.headers.get("Retry-After")) * 1000 || 0;
        await response.body?.cancel();
        throw new Error(`it answered ${response.status}`);
      }
      this.#keys = createLocalJWKSet((await response.json()) as JSONWebKeySet);
      this.#fetchedAt = Date.now();
      this.#failures = 0;
    } catch (error) {
      console.warn(`pgherald: the keys at HERALD_JWKS_URL could not be fetched: ${messageOf(error)}`);
      const pauseMs = Math.max(backoffMs(++this.#failures, MIN_PAUSE_MS, MAX_PAUSE_MS), retryAfterMs);
      this.#retryAt = Date.now() + Math.min(pauseMs, MAX_PAUSE_MS);
    }
  }
}

const keySets = new Map<string, KeySet>();

/** Finds a token's key among those at `url`. It throws `CONNECTION_FAILED` when a failed fetch leaves it unable to say. */
export function keysAt(url: URL): JWTVerifyGetKey {
  const keySet = keySets.get(url.href) ?? new KeySet(url);
  keySets.set(url.href, keySet);
  return keySet.keyFor;
}
