// The join of a replay to the live stream in server-sent events, stepped through by hand.
import { expect, onTestFinished, test } from "vitest";
import { EventStream } from "../../../src/gateway/http/event-stream.ts";
import { readGatewaySettings } from "../../../src/gateway/settings.ts";
import { settingsReader } from "../../../src/gateway/settings-reader.ts";
import { readEvents } from "../../support/event-reader.ts";

const message = (n, padding = 0) => ({
  type: "message",
  channel: "a",
  payload: `${n}`.padEnd(padding),
  cursor: `log.${n}`,
});

/** A reader that resumes from 1, on a gateway whose live stream stands at `live`. */
async function resume(live) {
  const settings = readGatewaySettings(settingsReader({ HERALD_MAX_BUFFERED_BYTES: 2000 }));
  const stream = new EventStream({ topics: ["a"], token: undefined, since: "log.1" }, settings);
  const sent = [];
  const receive = (frame) => stream.receive(JSON.stringify(frame));
  stream.start({ send: (text) => sent.push(JSON.parse(text)), close() {} });
  receive({ type: "subscribed", topics: ["a"], cursor: `log.${live}` });
  const reader = await readEvents(new Response(stream.body.stream));
  onTestFinished(reader.close);
  return {
    reader,
    seen: () => reader.seen().map(Number),
    live: (...events) => receive({ type: "events", events, cursor: events.at(-1).cursor }),
    page: (end, ...events) => receive({ type: "page", events, cursor: `log.${end}`, more: false }),
    reads: (...cursors) => expect.poll(() => sent.flatMap(({ after }) => after ?? [])).toEqual(cursors),
  };
}

test("live messages wait behind the page, and those that it had too are not repeated", async () => {
  const { reader, seen, live, page, reads } = await resume(2);
  await reads("log.1");
  live(message(3), message(4));
  expect(reader.lastId()).toBeUndefined();
  page(3, message(2), message(3));
  live(message(5));
  await expect.poll(seen).toEqual([2, 3, 4, 5]);
});

test("a gateway that is behind the log repeats nothing, and never moves the reader's cursor back", async () => {
  const { reader, seen, live, page, reads } = await resume(1);
  await reads("log.1");
  page(4, message(2), message(3));
  await expect.poll(reader.lastId).toBe("log.4");
  live(message(2));
  live(message(3));
  live(message(5));
  live(message(6));
  await expect.poll(seen).toEqual([2, 3, 5, 6]);
  expect(reader.events().map(({ id }) => id)).toEqual([undefined, "log.2", "log.3", "log.5", "log.6"]);
});

test("live messages that are too large to hold during a read are read from the next page", async () => {
  const { seen, live, page, reads } = await resume(2);
  await reads("log.1");
  live(message(3, 1200));
  live(message(4, 1200));
  page(2, message(2));
  await reads("log.1", "log.2");
  page(4, message(3), message(4));
  live(message(5));
  await expect.poll(seen).toEqual([2, 3, 4, 5]);
});
