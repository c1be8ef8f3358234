import * as fc from "fast-check";
import { describe, expect, test } from "vitest";
import { check, type History, type Seen, type Truth } from "./checker.ts";

// Message `a3` is on channel `a`, and its COMMIT was sent at time 3.
// One that ends in `!` was taken back by the rewind at time 10.
const commit = (id: string) => {
  const sentAt = Number.parseInt(id.slice(1), 10);
  return { id, channel: id.charAt(0), sentAt, era: Number(sentAt > 10), undone: id.endsWith("!") };
};
const commits = (ids: string) => ids.split(" ").map(commit);
const notify = (ids: string): Truth => ({ mode: "notify", orders: [commits(ids)] });
const durable = (...orders: string[]): Truth => ({ mode: "durable", orders: orders.map(commits) });

// `gap` came after everything, `gap@2` came at time 2, and `gap=2` says that two are missing.
// `a3#x` came with the key `x`.
function seen(word: string): Seen {
  const gap = /^gap(?:@(\d+))?(?:=(\d+))?$/.exec(word);
  const [id, key] = word.split("#");
  if (!gap) return { type: "message", ...commit(id), key, at: commit(id).sentAt + 0.5 };
  return {
    type: "gap",
    reason: "test",
    at: Number(gap[1] ?? 1e9),
    dropped: gap[2] ? Number(gap[2]) : undefined,
  };
}

function verdict(words: string, truth: Truth, history: Partial<History> = {}) {
  const events = words.split(" ").filter(Boolean).map(seen);
  return check({ channels: ["a", "b"], listeningAt: 0, left: false, events, ...history }, truth).map(
    ({ kind, index }) => `${kind} at ${index}`,
  );
}

describe("with NOTIFY", () => {
  const truth = notify("a1 b2 c3 a4 b5 a6");

  test.for([
    ["everything on its channels", "a1 b2 a4 b5 a6"],
    ["a gap at the place of what is missing", "a1 gap b5 a6"],
    ["gaps at the start and the end", "gap b2 a4 gap"],
    ["a gap with nothing missing", "a1 gap b2 a4 b5 a6"],
    ["gaps that count rightly", "a1 gap=1 gap=2 a6"],
    ["an early gap that a later one follows", "a1 gap@1 gap@5 a6"],
  ])("the checker accepts %s", ([, words]) => {
    expect(verdict(words, truth)).toEqual([]);
  });

  test.for([
    ["a loss", "a1 b2 b5 a6", "loss at 2"],
    ["a loss at the start", "b2 a4 b5 a6", "loss at 0"],
    ["a loss at the end", "a1 b2 a4 b5", "loss at 4"],
    ["silence", "", "loss at 0"],
    ["a duplicate", "a1 b2 b2 a4 b5 a6", "duplicate at 2"],
    ["a duplicate after a gap", "a1 b2 gap b2 a4 b5 a6", "duplicate at 3"],
    ["a swap", "a1 a4 b2 b5 a6", "disorder at 2"],
    ["a swap around a gap", "a1 a4 gap b2 b5 a6", "disorder at 3"],
    ["a gap one place too early", "a1 gap b2 b5 a6", "loss at 3"],
    ["a gap one place too late", "a1 b2 b5 gap a6", "loss at 2"],
    ["one gap for two places", "a1 gap a4 a6", "loss at 3"],
    ["a gap that came before what it stands for", "a1 gap@3 b5 a6", "early gap at 2"],
    ["a gap that counts too few", "a1 gap=1 b5 a6", "miscount at 2"],
    ["a gap that counts too many", "a1 gap=3 b5 a6", "miscount at 2"],
    ["a message that was rolled back", "a1 b2 a9 a4 b5 a6", "phantom at 2"],
    ["a message of another channel", "a1 b2 c3 a4 b5 a6", "phantom at 2"],
  ])("the checker fails on %s", ([, words, expected]) => {
    expect(verdict(words, truth)).toEqual([expected]);
  });

  test("a listener is owed what commits after it listens, and nothing earlier", () => {
    expect(verdict("a4 b5 a6", truth, { listeningAt: 3 })).toEqual([]);
    expect(verdict("b5 a6", truth, { listeningAt: 3 })).toEqual(["loss at 0"]);
  });

  test("a listener that left is owed everything up to its last message", () => {
    expect(verdict("a1 b2", truth, { left: true })).toEqual([]);
    expect(verdict("a1 a4", truth, { left: true })).toEqual(["loss at 1"]);
  });
});

describe("in durable mode", () => {
  const truth = durable("a1 b3 a5", "b2 a4");

  test("independent writes may interleave in any way", () => {
    expect(verdict("a1 b2 b3 a4 a5", truth)).toEqual([]);
    expect(verdict("b2 a4 a1 b3 a5", truth)).toEqual([]);
  });

  test.for([
    ["a loss", "a1 b2 b3 a5", ["loss at 4"]],
    ["a duplicate", "a1 b2 b3 a4 a4 a5", ["duplicate at 4"]],
    ["a swap", "b3 b2 a1 a4 a5", ["disorder at 2"]],
    ["any gap", "a1 gap b2 b3 a4 a5", ["gap at 1"]],
    ["a loss that a gap covers", "a1 b2 gap a4 a5", ["gap at 2", "loss at 4"]],
  ] as const)("the checker fails on %s", ([, words, expected]) => {
    expect(verdict(words, truth)).toEqual(expected);
  });
});

describe("after a rewind", () => {
  const truth = { ...durable("a1 a2 a3! a11 a12"), rewinds: [10] };

  test.for([
    ["a reader that was behind it, with no gap", "a1 a2 a11 a12"],
    ["a gap for a reader that saw what was taken back", "a1 a2 a3! gap a11 a12"],
    ["a gap that also covers what followed", "a1 a2 a3! gap a12"],
    ["a second gap soon after, with nothing missing", "a1 a2 a3! gap@11 a11 gap@12 a12"],
    ["a message that entered the log again, under its key", "a1 a2#x a3! gap a2#x a11 a12"],
  ])("the checker accepts %s", ([, words]) => {
    expect(verdict(words, truth)).toEqual([]);
  });

  test.for([
    ["a reader that is not told", "a1 a2 a3! a11 a12", ["hidden rewind at 3"]],
    ["a loss behind it", "a1 a2 a3! a12", ["loss at 3", "hidden rewind at 3"]],
    ["a gap before it", "a1 gap@5 a2 a11 a12", ["gap at 1"]],
    ["a gap for a reader that is past it", "a1 a2 a11 gap a12", ["gap at 3"]],
    ["a loss under a second gap", "a1 a2 a3! gap@11 a11 gap@13", ["loss at 6"]],
    ["a repeat with no gap", "a1 a2 a2 a11 a12", ["duplicate at 2"]],
    ["a repeat under another key", "a1 a2#x gap a2#y a11 a12", ["wrong key at 3"]],
    ["a key that is given out again", "a1 a2 a3!#x gap a11#x a12", ["wrong key at 4"]],
  ] as const)("the checker fails on %s", ([, words, expected]) => {
    expect(verdict(words, truth)).toEqual(expected);
  });

  test("a reload is let pass only after it, and excuses no loss", () => {
    const withReload = (at, before, after) => {
      const events = [...before.map(seen), { type: "gap", reason: "unreported", at }, ...after.map(seen)];
      return verdict("", truth, { events });
    };
    expect(withReload(9000, ["a1", "a2", "a11"], ["a12"])).toEqual([]);
    expect(withReload(9000, ["a1", "a2", "a11"], [])).toEqual(["loss at 4"]);
    expect(withReload(5, ["a1"], ["a2", "a11", "a12"])).toEqual(["gap at 1"]);
  });

  test("a message is not taken back by a rewind that it outlasted", () => {
    const [kept, later] = commits("a3! a11!");
    const twice = (lastEra) => ({ ...truth, orders: [[{ ...kept, lastEra }, later]], rewinds: [10, 20] });
    expect(verdict("a3! a11! gap", twice(1))).toEqual([]);
    expect(verdict("a3! a11! gap", twice(0))).toEqual(["hidden rewind at 1"]);
  });

  test("a group may repeat and needs no gap, but may skip nothing", () => {
    expect(verdict("a1 a2 a3! a2 a11 a11 a12", truth, { isGroup: true })).toEqual([]);
    expect(verdict("a1 a2 a3! a12", truth, { isGroup: true })).toEqual(["loss at 3"]);
  });
});

test("what commits during a denial may arrive only after it", () => {
  const denied = (until: number) =>
    verdict("a1 b2 a3", durable("a1 b2 a3"), { denials: [{ channels: ["a"], from: 1.2, until }] });
  expect(denied(4)).toEqual(["no right at 2"]);
  expect(denied(3.2)).toEqual([]);
});

test("any one loss, duplicate or swap spoils any history that was right", async () => {
  const damages = {
    loss: (words: string[], at: number) => words.toSpliced(at, 1),
    duplicate: (words: string[], at: number) => words.toSpliced(at, 0, words[at]),
    disorder: (words: string[], at: number) => words.toSpliced(at, 2, words[at + 1], words[at]),
  };
  const side = fc.array(fc.boolean(), { maxLength: 20 });
  await fc.assert(
    fc.property(side, side, fc.constantFrom(...Object.entries(damages)), (before, after, [kind, damage]) => {
      // Four messages in a row arrive, so that no gap stands next to the damage.
      const arrives = [...before, true, true, true, true, ...after];
      const ids = arrives.map((_, place) => `a${place + 1}`);
      const words = ids.map((id, place) => (arrives[place] ? id : "gap"));
      const truth = notify(ids.join(" "));
      expect(verdict(words.join(" "), truth)).toEqual([]);
      expect(verdict(damage(words, before.length + 1).join(" "), truth)).toEqual([
        expect.stringContaining(kind),
      ]);
    }),
    { seed: 1 },
  );
});
