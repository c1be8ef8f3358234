// What `status` and `doctor` say about access rules.
import { randomUUID } from "node:crypto";
import { expect, test } from "vitest";
import { diagnose, installedDatabase, run } from "./run.ts";

test("status lists the rules, and doctor finds one that is broken or that its role may not call", async () => {
  const db = await installedDatabase();
  const role = `Gateway ${randomUUID()}`;
  await db.query(`
    create role "${role}" login password 'herald';
    select herald.grant_listen('${role}'), herald.grant_publish('${role}');
    create schema private;
    create function private.may_hear(team int, claims jsonb) returns boolean language sql security definer return true;
    revoke execute on function private.may_hear from public;
    create function gone(claims jsonb) returns boolean language sql return true;
    select herald.allow('team.{team}', 'private.may_hear'), herald.allow('news', 'gone');
    drop function gone`);
  const asRole = { db: { url: Object.assign(new URL(db.url), { username: role }).href } };
  expect((await run(["status"], asRole)).stdout).toMatch(
    /Rules +2 rules\n.*\n +news +public.gone +-\n +team.\{team\} +private.may_hear +\w+\n +news: The function is missing/,
  );

  const { code, faults } = await diagnose([], asRole);
  expect([code, faults]).toMatchObject([
    1,
    [
      { check: "rules", status: "fail", fix: expect.stringContaining("public.gone") },
      { check: "rules", status: "warn", message: expect.stringContaining("team.{team}") },
    ],
  ]);
  await db.query(`${faults[1].fix.split("run: ")[1]} select herald.disallow('news')`);
  expect(await run(["doctor"], asRole)).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/ok +rules +1 access rule/),
  });
});
