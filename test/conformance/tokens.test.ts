// Private channels, from a signed token to delivery, on both hosts.
import { decodeJwt } from "jose";
import { describe, expect, test } from "vitest";
import { record, recordStatus } from "../client/record.ts";
import { faultProxy, HOSTS, signToken, startSystem } from "../system/system.ts";

describe.for(HOSTS)("on %s", (host) => {
  test("a token opens what it grants and nothing more, and a bad one costs only private channels", async () => {
    const system = await startSystem({ host, durable: true });
    const client = await system.connect({ token: await signToken(["user.4.*"]) });
    const forged = await system.connect({ token: await signToken([">"], 3600, "another-secret".repeat(3)) });
    for (const topic of ["user.42.x", { pattern: "user.>" }]) {
      await expect(client.listen(topic)).rejects.toMatchObject({ code: "FORBIDDEN" });
    }
    await expect(forged.listen("user.4.inbox")).rejects.toMatchObject({ code: "UNAUTHORIZED" });
    expect(forged.errors).toMatchObject([{ code: "UNAUTHORIZED" }]);

    const seen = [await record(client, { pattern: "user.4.*" }), await record(forged, "orders")];
    await system.send("user.42.inbox", 1);
    await system.send("user.4.inbox", 2);
    await system.send("orders", 3);
    await expect.poll(() => seen).toEqual([[2], [3]]);
  });

  test("a token is refreshed in band, and with no fresh one private delivery stops at expiry", async () => {
    const system = await startSystem({ host });
    // Starts the Gateway and the Hub now, so that this does not use up the token's short life.
    await (await system.connect()).listen("orders");
    const brief = await signToken(["user.4.*"], 4);
    let issued = 0;
    const [refreshing, stuck] = await Promise.all([
      system.connect({ token: () => (issued++ ? signToken(["user.4.*"]) : brief) }),
      system.connect({ token: brief }),
    ]);
    const statuses = recordStatus(refreshing);
    const [kept, ended, open] = await Promise.all([
      record(refreshing, "user.4.inbox"),
      record(stuck, "user.4.inbox"),
      record(stuck, "orders"),
    ]);

    await expect.poll(Date.now).toBeGreaterThan(decodeJwt(brief).exp * 1000);
    await system.send("user.4.inbox", 1);
    await system.send("orders", 2);
    await expect(ended.subscription.closed).rejects.toMatchObject({ code: "UNAUTHORIZED" });
    await expect.poll(() => [kept, ended, open]).toEqual([[1], [], [2]]);
    expect([issued, statuses]).toEqual([2, []]);
  });

  test("signing in opens private channels, and fewer rights end only what they no longer cover", async () => {
    const system = await startSystem({ host });
    let channels: string[] | undefined;
    const proxy = await faultProxy(system.worker.wsUrl);
    const client = await system.connect({ url: proxy.url, token: () => channels && signToken(channels) });
    await expect(client.listen("user.4.inbox")).rejects.toMatchObject({ code: "FORBIDDEN" });

    channels = ["user.4.*"];
    await client.refreshToken();
    const [inbox, cart, likes] = await Promise.all(
      ["inbox", "cart", "likes"].map((name) => record(client, `user.4.${name}`)),
    );
    channels = ["user.4.inbox", "user.4.likes"];
    await client.refreshToken();
    await expect(cart.subscription.closed).rejects.toMatchObject({ code: "FORBIDDEN" });

    proxy.refuse();
    channels = ["user.4.inbox"];
    await system.sendToHub("user.4.likes", 1);
    await system.sendToHub("user.4.inbox", 2);
    proxy.restore();
    await expect(likes.subscription.closed).rejects.toMatchObject({ code: "FORBIDDEN" });
    await expect.poll(() => [inbox, likes]).toEqual([[2], []]);
  });
});
