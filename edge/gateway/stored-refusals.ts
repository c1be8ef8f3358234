// Keeps a Gateway's record of refusals through hibernation. It sets no alarm, so it never wakes the object.
import { after } from "../../src/core/async/time.ts";
import type { RefusalStore } from "../../src/gateway/access/refusal-record.ts";
import type { RecordedRefusal } from "../../src/protocol/inspection.ts";
import type { Store } from "../store.ts";

/** Any client can cause refusals and each write is billed, so there is at most one write in this time. */
const WRITE_EVERY_MS = 5_000;

export class StoredRefusals implements RefusalStore {
  readonly #store: Store;
  #writtenAt = 0;
  #isDue = false;

  constructor(store: Store) {
    this.#store = store;
  }

  load(): RecordedRefusal[] | undefined {
    return this.#store.one("refusals");
  }

  save(refusals: readonly RecordedRefusal[]): void {
    if (this.#isDue) return;
    const write = (): void => {
      this.#isDue = false;
      this.#writtenAt = Date.now();
      this.#store.put("refusals", 0, refusals);
    };
    const waitMs = this.#writtenAt + WRITE_EVERY_MS - Date.now();
    this.#isDue = waitMs > 0;
    if (this.#isDue) after(waitMs, write);
    else write();
  }
}
