import { expect, test } from "vitest";
import { escapeChannelValue } from "../../src/client.ts";
import { installedDatabase } from "../support/database.ts";

test("a browser escapes a value as herald.channel does", async () => {
  const db = await installedDatabase();
  const values = ["a.co", "50%", "%2E", "*", ">", "{a}", "", null, "%null", " é ", -1.5, 7n, true];
  const rows = await db.query("select herald.channel('t.{v}', array[v], true) from unnest($1::text[]) v", [
    values,
  ]);
  expect(values.map((value) => `t.${escapeChannelValue(value)}`)).toEqual(rows.map(({ channel }) => channel));
});
