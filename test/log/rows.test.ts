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
