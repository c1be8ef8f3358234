// The controls of the test client. Nothing here polls: each has had its effect when it resolves.
import { expect, onTestFinished, test, vi } from "vitest";
import { liveRows } from "../../src/client.ts";
import { createTestClient } from "../../src/testing.ts";
import { record } from "../support/durable.ts";

function start() {
  vi.useFakeTimers();
  const client = createTestClient({ onError() {} });
  onTestFinished(async () => {
    vi.useRealTimers();
    await client.close();
  });
  return client;
}

test("gaps, an outage and a refusal take effect with no timer", async () => {
  const client = start();
  const live = await liveRows(client, "board.7");
  const [board, all, other] = [
    await record(client, "board.8"),
    await record(client, { pattern: "board.>" }, { filter: () => false }),
    await record(client, "other"),
  ];
  const statuses = [];
  live.on("status", (status) => statuses.push(status));
  await client.gap("board.8", "overflow");
  await client.gap();
  expect([board.seen(), all.seen(), other.seen()]).toEqual([
    ["gap:overflow", "gap:expired"],
    ["gap:overflow", "gap:expired"],
    ["gap:expired"],
  ]);
  expect(statuses).toEqual(["stale", "live"]);

  await client.disconnect();
  await client.setRows("board.7", [{ id: 1, at: new Date(0) }]);
  await client.publish("other", 1);
  expect([client.connected, live.status, live.rows]).toEqual([false, "stale", []]);
  await client.reconnect();
  expect([live.status, live.rows]).toEqual(["live", [{ id: 1, at: "1970-01-01T00:00:00.000Z" }]]);
  expect(other.seen()).toEqual(["gap:expired", "1"]);

  await client.refuse("board.7", "UNAUTHORIZED");
  expect(live.error.code).toBe("UNAUTHORIZED");
});

test("rows are keyed by id unless told, and bad ones change nothing", async () => {
  const client = start();
  await client.setRows("seats", [{ hall: 1, seat: 2 }], { key: ["hall", "seat"] });
  await client.setRows("total", [{ points: 3 }], { key: [] });
  const seats = await liveRows(client, "seats");
  await expect(client.setRows("seats", [{ hall: 1 }])).rejects.toThrow(/no "id".*\{ key \}/);
  await expect(client.setRows("seats", [{ id: 1 }, { id: "1" }])).rejects.toThrow(/same key/);
  await expect(client.setRows("", [])).rejects.toMatchObject({ code: "INVALID_CHANNEL" });
  expect(seats.get({ hall: 1, seat: 2 })).toEqual({ hall: 1, seat: 2 });
  expect((await liveRows(client, "total")).rows).toEqual([{ points: 3 }]);
  await client.close();
  await expect(client.publish("seats")).rejects.toMatchObject({ code: "CLOSED" });
});

test("ordered rows keep their order, in a load and in a change", async () => {
  const client = start();
  await client.setRows("chat", [{ id: 2 }, { id: 1 }], { ordered: true });
  const live = await liveRows(client, "chat");
  expect(live.rows).toEqual([{ id: 2 }, { id: 1 }]);
  await client.setRows("chat", [{ id: 3 }, { id: 1 }, { id: 2 }], { ordered: true });
  expect(live.rows).toEqual([{ id: 3 }, { id: 1 }, { id: 2 }]);
});
