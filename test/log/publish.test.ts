import { expect, onTestFinished, test } from "vitest";
import { connect, textCodec } from "../../src/index.ts";
import { logDatabase } from "../support/durable.ts";
import { read } from "../support/events.ts";

test("empty payloads and control characters reach the log unchanged, alone or in a shared statement", async () => {
  const herald = await connect((await logDatabase()).url, { durable: true, channels: { ">": textCodec() } });
  onTestFinished(() => herald.close());
  const subscription = await herald.listen("a");
  const payloads = ["", "\x1f", "x\x1f\x1f0.", '"\\', "NULL"];
  for (const text of payloads) await herald.notify("a", text);
  await Promise.all(payloads.map((text) => herald.notify("a", text)));
  expect(await read(subscription, 10)).toEqual([...payloads, ...payloads]);
});
