// Compiled by types.test.ts and never run: the types of the hooks and their adapters.
import { bigint, pgTable, pgView, text, timestamp } from "drizzle-orm/pg-core";
import { createElement } from "react";
import { expectTypeOf } from "vitest";
import { z } from "zod";
import * as browser from "../../src/client.ts";
import { fromDrizzle } from "../../src/drizzle.ts";
import { connect, memoryDriver, textCodec } from "../../src/index.ts";
import { HeraldProvider, useHerald, useLiveRows, useSubscription } from "../../src/react.ts";
import { createTestClient } from "../../src/testing.ts";

const channels = { log: textCodec() };
const inMemory = await connect(memoryDriver(), { channels });
const remote = browser.connect("/ws", { channels });
const testClient = createTestClient({ channels });
const issues = pgTable("issues", { id: bigint({ mode: "bigint" }).primaryKey(), createdAt: timestamp() });
const titles = pgView("titles", { title: text().notNull() }).existing();

export function Component(): unknown {
  const takeText = (event: browser.HeraldEvent<string>): unknown => event;
  useSubscription(inMemory, "log", takeText);
  useSubscription(remote, "log", takeText);
  useSubscription(testClient, "log", (event) => {
    expectTypeOf(event).toEqualTypeOf<browser.HeraldEvent<string>>();
  });
  const client = useHerald<typeof channels>();
  useSubscription(client, "log", takeText);

  const board = useLiveRows(client, "board", { decode: fromDrizzle(issues), orderBy: "-createdAt" });
  expectTypeOf(board.rows).toEqualTypeOf<readonly { id: bigint; createdAt: Date | null }[]>();
  const view = useLiveRows(client, "board", { decode: fromDrizzle(titles) });
  expectTypeOf(view.rows).toEqualTypeOf<readonly { title: string }[]>();
  const checked = useLiveRows(client, "board", { decode: z.object({ at: z.coerce.date() }) });
  expectTypeOf(checked.rows).toEqualTypeOf<readonly { at: Date }[]>();
  // @ts-expect-error the rows have Drizzle's names
  useLiveRows(client, "board", { decode: fromDrizzle(issues), orderBy: "created_at" });

  return [testClient, createTestClient()].map((each) => createElement(HeraldProvider, { client: each }));
}
