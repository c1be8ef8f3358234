// A listener on server-sent events. It resumes as EventSource does, from the last id that it was sent.
import { sleep } from "../../src/core/async/time.ts";
import { parseEvents } from "../support/event-text.ts";
import type { Journal } from "./journal.ts";
import { Listener } from "./listeners.ts";
import { TIMING } from "./timing.ts";

export class EventReader extends Listener {
  readonly #url: string;
  #leaving = new AbortController();
  #body: ReadableStreamDefaultReader<Uint8Array> | undefined;
  #lastId: string | undefined;

  constructor(name: string, eventsUrl: string, channels: string[], journal: Journal) {
    super(name, channels, journal);
    this.#url = `${eventsUrl}?${channels.map((channel) => `channel=${channel}`).join("&")}`;
  }

  /** After a `close` it goes on with the same history. */
  open(): Promise<void> {
    this.#leaving = new AbortController();
    return new Promise((listening) => void this.#redial(listening, this.#leaving.signal));
  }

  async close(): Promise<void> {
    this.#leaving.abort();
    await this.#body?.cancel().catch(() => {});
  }

  async #redial(listening: () => void, signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      const headers: Record<string, string> = this.#lastId ? { "Last-Event-ID": this.#lastId } : {};
      const response = await fetch(this.#url, { headers, signal }).catch(() => undefined);
      // EventSource gives up for good on any other status.
      if (response && response.status !== 200) return this.journal.fail(this.name, `got ${response.status}`);
      if (response?.body) await this.#read(response.body.getReader(), listening, signal);
      await sleep(TIMING.maxBackoffMs, signal);
    }
  }

  async #read(body: ReadableStreamDefaultReader<Uint8Array>, listening: () => void, signal: AbortSignal) {
    if (signal.aborted) return body.cancel().catch(() => {});
    this.#body = body;
    const decoder = new TextDecoder();
    for (let text = ""; ; ) {
      const chunk = await body.read().catch(() => undefined);
      if (!chunk?.value || signal.aborted) return;
      const { events, lastId, rest } = parseEvents(text + decoder.decode(chunk.value, { stream: true }));
      text = rest;
      this.#lastId = lastId ?? this.#lastId;
      for (const { name, id, data } of events) {
        if (name === "message" || name === "gap") this.record({ ...data, type: name, cursor: id });
        if (name !== "subscribed") continue;
        if (data.resumed) this.journal.note(this.name, "resumed");
        else this.beginRecording();
        listening();
      }
      await this.stalled;
    }
  }
}
