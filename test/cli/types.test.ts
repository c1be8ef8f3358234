// `pgherald types`: the module that it prints compiles, and accepts the messages that Postgres really sends.
import { execFile } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect, onTestFinished, test } from "vitest";
import { parseJson } from "../../src/core/codecs/json.ts";
import { installedDatabase, run } from "./run.ts";

const ROOT = join(import.meta.dirname, "../..");

test("the printed types fit real messages, and type listen and liveRows", async () => {
  const db = await installedDatabase();
  await db.query(`
    create type mood as enum ('ok', 'it''s "bad"'); create domain tags as text[]; create type pair as (n int, m mood);
    create table "line items" (
      id bigint primary key, price numeric not null, f float8, at timestamptz not null, m mood not null, tags tags,
      pairs pair[], grid int[][], j jsonb, "odd name" bytea);
    select herald.watch('"line items"', 'items.{m}', rows => true), herald.watch('"line items"', 'prices', '{price}', name => '2');
    insert into "line items" values
      (9007199254740993, 1.5, 'NaN', now(), 'it''s "bad"', '{a,null}', '{"(1,ok)"}', '{{1}}', '{"a":[1]}', 'x')`);
  const { stdout } = await run(["types"], { db });
  const [message] = await db.query("select payload from herald.pending");

  const folder = mkdtempSync(join(ROOT, "dist", "types-"));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const file = join(folder, "use.ts");
  writeFileSync(
    file,
    `${stdout}
    import { connect, liveRows } from "pgherald/client";
    export const sent: LineItemsChange = ${JSON.stringify(parseJson(message?.payload))};
    const client = await connect("wss://example.com", { channels });
    export const mood: string | undefined = (await liveRows<LineItemsRow>(client, "items.ok")).rows[0]?.m;
    await client.listen("items.ok", (event) => {
      if (event.type !== "message" || !event.data.new) return;
      const at: string = event.data.new.at;
      // @ts-expect-error A bigint may be too big for a number.
      const id: number = event.data.new.id;
    });
    // @ts-expect-error That watch sends only the price.
    export const other: LineItems2Row = { price: 1, id: 1 };`,
  );
  const flags = [
    "--ignoreConfig",
    "--noEmit",
    "--strict",
    "--skipLibCheck",
    "--module",
    "nodenext",
    "--types",
    "",
  ];
  const checked = await promisify(execFile)(join(ROOT, "node_modules/.bin/tsc"), [...flags, file]).catch(
    (error: { stdout: string }) => ({ stdout: error.stdout || "tsc did not run" }),
  );
  expect(checked.stdout).toBe("");
});
