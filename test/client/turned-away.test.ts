// Close codes after which trying again cannot help.
import { describe, expect, test } from "vitest";
import { CloseCode } from "../../src/protocol/client-frames.ts";
import { scriptedEdge } from "./scripted-edge.ts";

const closed = (client) =>
  new Promise((resolve) => client.on("status", ({ state }) => state === "closed" && resolve()));

describe.each([CloseCode.originRefused, CloseCode.unsupportedVersion])("close code %i", (code) => {
  const greet = (socket) => socket.close(code, "Not you.");
  const why = { code: "CONNECTION_FAILED", message: expect.stringContaining(`${code} Not you.`) };

  test("rejects connect with the gateway's reason", async () => {
    const edge = await scriptedEdge({ greet });
    await expect(edge.connect()).rejects.toMatchObject(why);
  });

  test("closes a lazy client after one try, and fails its waiting listen", async () => {
    const edge = await scriptedEdge({ greet });
    const client = await edge.connect({ lazy: true });
    await Promise.all([expect(client.listen("news")).rejects.toMatchObject(why), closed(client)]);
    expect(edge.paths).toHaveLength(1);
    expect(edge.errors).toMatchObject([why]);
  });

  test("at a reconnect ends each subscription with the reason, after what it had buffered", async () => {
    const script = {};
    const edge = await scriptedEdge(script);
    const client = await edge.connect();
    const events = (await client.listen("news"))[Symbol.asyncIterator]();
    edge.publish("news", 1);
    await expect.poll(() => client.stats().buffered).toBe(1);
    script.greet = greet;
    edge.drop();
    await closed(client);
    expect((await events.next()).value.data).toBe(1);
    await expect(events.next()).rejects.toMatchObject(why);
    expect(edge.paths).toHaveLength(2);
  });
});
