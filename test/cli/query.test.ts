import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { BOARD, TRACKER } from "../queries/rig.ts";
import { diagnose, emptyFolder, installedDatabase, jsonLines, run } from "./run.ts";

const HEADER = "-- The board.\n\n-- Channel : board.{project} \n--key: id\n";

test("query defines a folder's files as Windows saves them, and rows, types, status and doctor know them", async () => {
  const db = await installedDatabase();
  await db.query(TRACKER);
  const cwd = emptyFolder();
  writeFileSync(
    join(cwd, "board.sql"),
    `\uFEFF${HEADER}${BOARD} order by title desc;\n`.replaceAll("\n", "\r\n"),
    "utf16le",
  );
  writeFileSync(join(cwd, "total.SQL"), "-- channel: total\nselect count(*) as issues from issues");
  const defined = await run(["query", "."], { db, cwd });
  expect(defined.stderr).toContain("Defined board.{project} from board.sql.");
  expect(defined.stdout).toMatch(
    /public\.users +reads its keys again, found through public\.issues +create index on public\.issues \(assignee_id\)/,
  );

  const [rows, types, status, doctor] = await Promise.all([
    run(["rows", "board.1", "--once"], { db }),
    run(["types"], { db }),
    run(["status"], { db }),
    diagnose([], { db }),
  ]);
  expect(jsonLines(rows.stdout).map((change) => change.new.title)).toEqual(["two", "one"]);
  expect(types.stdout).toContain(
    "export type BoardRow = {\n  id: number;\n  title: string | null;\n  assignee: string | null;",
  );
  expect(types.stdout).toContain("export type TotalRow = {\n  issues: number | string;\n};");
  expect(status.stdout).toMatch(/Queries +2 defined[\s\S]*public\.issues +runs every open channel again/);
  expect(doctor.faults).toContainEqual(
    expect.objectContaining({
      check: "queries",
      fix: expect.stringContaining("create index on public.comments (issue_id);"),
    }),
  );

  await db.query("alter table issues rename title to name");
  expect(await diagnose([], { db })).toMatchObject({
    code: 1,
    faults: expect.arrayContaining([
      expect.objectContaining({ message: expect.stringContaining("i.title does not exist") }),
    ]),
  });
  expect((await run(["query", "--remove", "board.{p}"], { db })).stderr).toContain("Removed");
  expect(JSON.parse((await run(["query", "--json"], { db })).stdout)).toMatchObject([{ channel: "total" }]);
});

test("query says what is wrong with a file", async () => {
  const db = await installedDatabase();
  const cases: [string, RegExp, number][] = [
    ["select 1", /names no channel/, 2],
    ["-- channel: a\n-- channel: b\nselect 1", /Line 2 .* the only "channel"/, 1],
    ["-- channel: a\nselect id\n-- role: member\nfrom orders", /Line 3 .* seems to name a role/, 1],
    ["-- channel: a\n-- rol: member\nselect 1", /Line 2 .* "rol", which is no setting. Write "role"/, 1],
    ["-- channel: a\n-- note: x\n-- Keys: id\nselect 1", /Line 3 .* Write "key"/, 1],
    ["-- channel: a\nselect now()", /standard input: The query reads now\(\)/, 1],
  ];
  const results = await Promise.all(cases.map(([input]) => run(["query", "-"], { db, input })));
  expect(results).toMatchObject(
    cases.map(([, message, code]) => ({ code, stderr: expect.stringMatching(message) })),
  );
});
