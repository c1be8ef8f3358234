// Random histories against a model of the server, checked for the one promise.
import * as fc from "fast-check";
import { expect, test } from "vitest";
import { Dispatcher } from "../../../src/core/dispatch/dispatcher.ts";
import { settle } from "../../support/stepped-driver.ts";

const CHANNELS = ["a", "b", "c"];

/** A server whose every reply and message waits on a wire, until the test moves it along. */
function modelServer(cursors) {
  const log = [];
  const cursorAt = (seq) => `log.${seq}`;
  const entryOf = ({ channel, seq }) => ({
    type: "message",
    channel,
    payload: String(seq),
    ...(cursors && { cursor: cursorAt(seq) }),
  });
  let link = null;
  const ask = (own, work) =>
    new Promise((resolve) => own.up.push(() => work((reply) => own.down.push(() => resolve(reply)))));
  return {
    log,
    driver: {
      cursors,
      async connect(sink) {
        const own = { sink, listening: new Set(), up: [], down: [], streamed: log.length };
        link = own;
        return {
          listen: (topics) =>
            ask(own, (reply) => {
              const at = own.streamed;
              for (const topic of topics) own.listening.add(topic);
              if (cursors) own.down.push(() => sink.advance(cursorAt(at)));
              reply();
            }),
          unlisten: (topics) =>
            ask(own, (reply) => reply(topics.map((topic) => own.listening.delete(topic)))),
          read: (topics, after, limit) =>
            ask(own, (reply) => {
              const rest = log
                .slice(Number(after.split(".")[1]))
                .filter(({ channel }) => topics.includes(channel));
              const page = rest.slice(0, Math.min(limit, 3));
              const more = page.length < rest.length;
              reply({
                entries: page.map(entryOf),
                more,
                cursor: cursorAt(more ? page.at(-1).seq : log.length),
              });
            }),
          ping: async () => {},
          close: async () => {},
        };
      },
    },
    commit(channel) {
      log.push({ channel, seq: log.length + 1 });
      if (!cursors) this.stream();
    },
    /** The live stream of a log lags behind what a read can see. */
    stream() {
      const own = link;
      while (own && own.streamed < log.length) {
        const row = log[own.streamed++];
        if (own.listening.has(row.channel)) own.down.push(() => own.sink.deliver(entryOf(row)));
      }
    },
    move: (direction) => link?.[direction].shift()?.(),
    busy: () => !link || link.up.length + link.down.length > 0,
    cut() {
      link?.sink.lost(new Error("cut"));
      link = null;
    },
  };
}

const index = fc.nat(20);
const actions = (policies) =>
  fc.array(
    fc.oneof(
      {
        weight: 2,
        arbitrary: fc.record({
          listen: fc.subarray(CHANNELS, { minLength: 1 }),
          slowReader: fc.constantFrom(...policies),
          bufferSize: fc.constantFrom(1, 2, 5, 1000),
          back: fc.option(fc.nat(8)),
        }),
      },
      {
        weight: 8,
        arbitrary: fc.record({
          commit: fc.array(fc.constantFrom(...CHANNELS), { minLength: 1, maxLength: 4 }),
        }),
      },
      {
        weight: 12,
        arbitrary: fc.record({ move: fc.constantFrom("up", "down"), count: fc.integer({ min: 1, max: 6 }) }),
      },
      { weight: 3, arbitrary: fc.constant({ stream: true }) },
      { weight: 4, arbitrary: fc.record({ read: index, count: fc.integer({ min: 1, max: 4 }) }) },
      { weight: 1, arbitrary: fc.record({ close: index }) },
      { weight: 1, arbitrary: fc.constant({ cut: true }) },
      { weight: 3, arbitrary: fc.constant({ wake: true }) },
    ),
    { minLength: 30, maxLength: 120, size: "max" },
  );

async function play(history, cursors) {
  const server = modelServer(cursors);
  const errors = [];
  const herald = new Dispatcher(server.driver, {
    heartbeatMs: Infinity,
    retryDelayMs: () => Infinity,
    onError: (error) => errors.push(error),
  });
  await herald.start();
  const readers = [];
  const pull = (reader) => {
    reader.turn = Promise.resolve(reader.turn)
      .then(() => reader.iterator.next())
      .then(
        ({ done, value }) => !done && reader.events.push(value),
        (error) => void Object.assign(reader, { ended: error.code }),
      );
    return reader.turn;
  };

  for (const action of history) {
    if (action.listen) {
      const since =
        cursors && action.back !== null ? Math.max(0, server.log.length - action.back) : undefined;
      const options = { ...action, since: since === undefined ? undefined : `log.${since}` };
      herald.listen(action.listen, options).then((subscription) => {
        const iterator = subscription[Symbol.asyncIterator]();
        readers.push({
          channels: action.listen,
          subscription,
          iterator,
          events: [],
          since,
          owedAfter: since ?? server.log.length,
        });
      });
    }
    for (const channel of action.commit ?? []) server.commit(channel);
    if (action.stream) server.stream();
    if (action.cut) server.cut();
    if (action.wake) herald.wake();
    const reader = readers[(action.read ?? action.close) % readers.length];
    for (let step = 0; step < (action.count ?? 0); step++)
      action.move ? server.move(action.move) : reader && pull(reader);
    if (reader && "close" in action) Object.assign(reader, { ended: "closed" }).subscription.close();
    await settle();
  }

  // Heal everything, and let every reader finish.
  for (let quiet = 0; quiet < 3; quiet = server.busy() ? 0 : quiet + 1) {
    herald.wake();
    server.stream();
    server.move("up");
    server.move("down");
    for (const reader of readers) {
      reader.draining ??= (async () => {
        while (await pull(reader));
      })();
    }
    await settle();
  }
  await herald.close();
  expect(errors.filter((error) => error.cause?.message !== "cut")).toEqual([]);
  return { readers, log: server.log };
}

function checkPromise({ channels, events, owedAfter, since, ended }, log) {
  const own = log.filter(({ channel }) => channels.includes(channel)).map(({ seq }) => seq);
  let last = since ?? 0;
  let gaps = [];
  const checkBetween = (next) => {
    const missed = own.filter((seq) => seq > Math.max(last, owedAfter) && seq < next).length;
    if (missed) expect(gaps, `a gap for what is missing before ${next}`).not.toEqual([]);
    if (
      gaps.length &&
      gaps.every((gap) => gap.dropped) &&
      last >= owedAfter &&
      (last || since === 0) &&
      next < Infinity
    ) {
      expect(gaps.reduce((sum, gap) => sum + gap.dropped, 0)).toBe(missed);
    }
  };
  for (const event of events) {
    if (event.type === "gap") {
      gaps.push(event);
      continue;
    }
    expect(own).toContain(event.data);
    expect(event.data, "in order, with no duplicate").toBeGreaterThan(last);
    checkBetween(event.data);
    [last, gaps] = [event.data, []];
  }
  if (!ended) checkBetween(Infinity);
}

test("without cursors: in order, no duplicate, and a gap wherever something is missing", async () => {
  const reasons = new Set();
  await fc.assert(
    fc.asyncProperty(actions(["close", "neglect", "drop-oldest"]), async (history) => {
      const { readers, log } = await play(history, false);
      for (const reader of readers) checkPromise(reader, log);
      for (const { events, ended } of readers)
        for (const { reason } of events) reasons.add(reason).add(ended);
    }),
    { seed: 8, numRuns: Number(process.env.PROPERTY_RUNS ?? 400) },
  );
  expect([...reasons]).toEqual(expect.arrayContaining(["reconnect", "overflow", "SLOW_READER"]));
});

test("with cursors and catch-up: every message exactly once, in order, and no gap", async () => {
  let messages = 0;
  await fc.assert(
    fc.asyncProperty(actions(["catch-up"]), async (history) => {
      const { readers, log } = await play(history, true);
      for (const reader of readers) {
        expect(reader.events.filter(({ type }) => type === "gap")).toEqual([]);
        checkPromise(reader, log);
        messages += reader.events.length;
      }
    }),
    { seed: 9, numRuns: Number(process.env.PROPERTY_RUNS ?? 400) },
  );
  expect(messages).toBeGreaterThan(1_000);
});
