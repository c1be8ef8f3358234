// Compiled by types.test.ts and never run: each line states a type that users rely on.
import original from "pg-listen";
import postgres from "postgres";
import { expectTypeOf } from "vitest";
import { z } from "zod";
import {
  bytesCodec,
  connect,
  createCache,
  type Herald,
  type HeraldEvent,
  jsonCodec,
  liveValue,
  type Subscription,
  textCodec,
} from "../../src/index.ts";
import dropIn, { pgListenDriver } from "../../src/pg-listen.ts";
import { postgresDriver } from "../../src/postgres.ts";

const herald = await connect(undefined, {
  channels: {
    orders: z.object({ id: z.number(), at: z.string().transform((text) => new Date(text)) }),
    log: textCodec(),
    blobs: bytesCodec(),
    "user.*": jsonCodec<{ name: string }>(),
    "audit.>": jsonCodec<number>(),
  },
});
type Order = { id: number; at: Date };

expectTypeOf(await herald.listen("orders")).toEqualTypeOf<Subscription<Order>>();
expectTypeOf(await herald.listen(["log", "blobs"])).toEqualTypeOf<Subscription<string | Uint8Array>>();
expectTypeOf(await herald.listen({ pattern: "user.*" })).toEqualTypeOf<Subscription<{ name: string }>>();
expectTypeOf(await herald.listen("user.7")).toEqualTypeOf<Subscription<{ name: string }>>();
expectTypeOf(await herald.listen("audit.a.b")).toEqualTypeOf<Subscription<number>>();
expectTypeOf(await herald.listen("user.7.x")).toEqualTypeOf<Subscription<unknown>>();
expectTypeOf(await herald.listen(String(1))).toEqualTypeOf<Subscription<unknown>>();
expectTypeOf(await herald.once("log")).toEqualTypeOf<HeraldEvent<string>>();
await herald.listen("orders", (event) => expectTypeOf(event).toEqualTypeOf<HeraldEvent<Order>>(), {
  filter: ({ data }) => data.id > 1,
});

await herald.notify("orders", { id: 1, at: "2026-01-01" });
await herald.notify("untyped");
// @ts-expect-error notify takes the schema's input, not its output
await herald.notify("orders", { id: 1, at: new Date() });
// @ts-expect-error a typed channel needs its data
await herald.notify("log");
// @ts-expect-error a pattern gives its type to the names that it matches
await herald.notify("user.7", 7);

const cache = createCache(herald, {
  channel: "orders",
  key: ({ data }) => data.id,
  load: async (id: number) => [id],
});
expectTypeOf(cache.get).toEqualTypeOf<(key: number) => Promise<number[]>>();
expectTypeOf((await liveValue(herald, "log", async () => true)).value).toEqualTypeOf<boolean>();

const untyped: Herald = await connect(postgresDriver(postgres({ types: { bigint: postgres.BigInt } })));
expectTypeOf(await untyped.listen("orders")).toEqualTypeOf<Subscription<unknown>>();

type Events = { paid: { id: number }; ping: undefined };
const subscriber = dropIn<Events>({}, { paranoidChecking: false, retryInterval: (attempt) => attempt * 100 });
subscriber.notifications.on("paid", (payload) => expectTypeOf(payload).toEqualTypeOf<{ id: number }>());
subscriber.events.on("reconnect", (attempt) => expectTypeOf(attempt).toEqualTypeOf<number>());
await subscriber.notify("ping");
await dropIn().notify("anything");
// @ts-expect-error this channel needs a payload
await subscriber.notify("paid");
await connect(pgListenDriver(subscriber));
await connect(pgListenDriver(original.default<Events>()));
