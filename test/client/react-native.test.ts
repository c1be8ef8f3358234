// The client with React Native's AbortController, whose signals have no reason, throwIfAborted or timeout.
import { AbortController, AbortSignal } from "abort-controller";
import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { freePort } from "../../dev/ports.ts";
import { recorder } from "../support/events.ts";
import { scriptedEdge } from "./scripted-edge.ts";

beforeEach(() => {
  vi.stubGlobal("AbortController", AbortController);
  vi.stubGlobal("AbortSignal", AbortSignal);
  vi.stubGlobal("MessageChannel", undefined);
});
afterEach(() => void vi.unstubAllGlobals());

test("it listens, resumes after a reconnect, replays, and stops at the user's signal", async () => {
  const edge = await scriptedEdge();
  const client = await edge.connect();
  const stop = new AbortController();
  const live = recorder();
  const subscription = await client.listen("news", live, { signal: stop.signal });
  edge.publish("news", 1);
  await expect.poll(() => live.seen).toEqual([1]);
  edge.drop();
  edge.publish("news", 2);
  await expect.poll(() => live.seen).toEqual([1, 2]);

  const late = recorder();
  await client.listen("news", late, { since: "hub.0" });
  await expect.poll(() => late.seen).toEqual([1, 2]);

  stop.abort();
  await subscription.closed;
  await expect(client.listen("news", { signal: stop.signal })).rejects.toMatchObject({ name: "AbortError" });
  expect(edge.errors).toEqual([]);
});

test("a connection that fails says why", async () => {
  const edge = await scriptedEdge();
  await expect(edge.connect({}, `ws://127.0.0.1:${await freePort()}`)).rejects.toMatchObject({
    code: "CONNECTION_FAILED",
  });
});
