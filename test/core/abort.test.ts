// Many pieces of work can wait on one signal, as the loads of one socket do.
import { getEventListeners } from "node:events";
import { expect, test } from "vitest";
import { withinAny } from "../../src/core/async/abort-scope.ts";
import { abortable } from "../../src/core/async/time.ts";

test("waiting work shares one listener, so Node 20 warns of no leak, and all of it hears the abort", async () => {
  const connection = new AbortController();
  const { signal } = connection;
  const never = new Promise(() => {});
  await withinAny([signal], async () => {});
  expect(getEventListeners(signal, "abort")).toEqual([]);

  const waiting = Array.from({ length: 20 }, () => withinAny([signal], (scope) => abortable(never, scope)));
  await withinAny([signal], async () => {});
  expect(getEventListeners(signal, "abort")).toHaveLength(1);
  const reason = new Error("lost");
  connection.abort(reason);
  expect(await Promise.allSettled(waiting)).toEqual(waiting.map(() => ({ status: "rejected", reason })));
});
