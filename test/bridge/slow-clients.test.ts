import { expect, test } from "vitest";
import { CloseCode } from "../../src/protocol/client-frames.ts";
import { range, startRig } from "./rig.ts";

test("a client that stops reading is closed and resumes, or is neglected with a gap, and delays nobody", async () => {
  const rig = await startRig({ durable: true, vars: () => ({ HERALD_MAX_BUFFERED_BYTES: "600000" }) });
  await rig.bridge();
  const [closed, neglected, healthy] = [
    await rig.socket(),
    await rig.socket("channel=orders&slow=neglect"),
    await rig.socket(),
  ];
  for (const { socket } of [closed, neglected]) socket.pause();

  // The kernel's own buffers must fill first, and their size varies.
  let sent = 0;
  for (let gateway = {}; !(gateway.slowCloses && gateway.dropped); [gateway] = (await rig.stats()).gateways) {
    await rig.send("orders", sent + 1, sent + 2, 250_000);
    sent += 2;
    await expect.poll(() => healthy.seen().length).toBe(sent);
  }
  expect(healthy.seen()).toEqual(range(1, sent));

  for (const { socket } of [closed, neglected]) socket.resume();
  expect(await closed.closed).toBe(CloseCode.slow);
  const missed = await (await rig.socket()).replay(closed.cursor());
  expect([...closed.seen(), ...missed]).toEqual(range(1, sent));

  await expect.poll(() => neglected.seen().at(-1)).toBe("gap:overflow");
  const before = neglected.seen().length - 1;
  await rig.send("orders", sent + 1);
  await expect.poll(neglected.seen).toEqual([...range(1, before), "gap:overflow", sent + 1]);
});
