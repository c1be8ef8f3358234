// An object's one alarm, set at most once per period, since each setting is a billed write.

export class Alarm {
  readonly #storage: DurableObjectStorage;
  readonly #periodMs: number;
  #set = false;

  constructor(storage: DurableObjectStorage, periodMs: number) {
    this.#storage = storage;
    this.#periodMs = periodMs;
  }

  /** Makes sure that it will ring. One that was set before a hibernation is not put off. */
  async ensure(): Promise<void> {
    if (this.#set) return;
    this.#set = true;
    if ((await this.#storage.getAlarm()) === null) await this.#storage.setAlarm(Date.now() + this.#periodMs);
  }

  /** Call it as the alarm's handler ends. */
  async rang(again: boolean): Promise<void> {
    this.#set = again;
    if (again) await this.#storage.setAlarm(Date.now() + this.#periodMs);
  }
}
