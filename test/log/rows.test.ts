import { expect, test } from "vitest";
import { readRows } from "../../src/log/rows.ts";

test("a load cannot go on in another epoch, even if the fence of its page before names no message", async () => {
  let epoch = "1767225600.123456 16401";
  const pages = async () => [{ page: "[]", row_count: 1, bytes: 2, next: "{1}", epoch }];
  const fences = async () => [{ fence: "log.0", isIntact: true, epoch }];
  const load = (after) => readRows({ pages, fences }, async () => {}, { channel: "items", after });
  const { next } = await load(undefined);

  await expect(load(next)).resolves.toMatchObject({ rows: "[]" });
  epoch = "1767225600.123456 16502";
  await expect(load(next)).rejects.toMatchObject({ code: "INVALID_OPTION" });
});

test("a refusal to load counts only while the reader's own session is alive", async () => {
  const refuse = () => Promise.reject(Object.assign(new Error("It needs a reader."), { code: "55000" }));
  const load = (flush) => readRows({ pages: refuse, fences: refuse }, flush, { channel: "board" });
  const lost = new Error("Connection terminated unexpectedly");

  await expect(load(async () => {})).rejects.toMatchObject({ code: "UNSUPPORTED" });
  await expect(load(() => Promise.reject(lost))).rejects.toBe(lost);
});

test("a fence that names no message waits for the live stream to be read, and is then taken again", async () => {
  const steps = [];
  const pages = async () => [{ page: "[]", row_count: 0, bytes: 2, next: null, epoch: "1" }];
  const load = (fence) => {
    const fences = async () => steps.push("fence") && [{ fence, isIntact: true, epoch: "1" }];
    const readStream = async () => void steps.push("stream");
    return readRows({ pages, fences }, async () => {}, { channel: "items" }, readStream);
  };

  await load("log.7.stamp");
  expect(steps.splice(0)).toEqual(["fence"]);
  await load("log.0");
  expect(steps).toEqual(["fence", "stream", "fence"]);
});
