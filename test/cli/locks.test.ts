// The commands that lock tables, while another session's transaction is in their way.
import { describe, expect, test } from "vitest";
import { SCHEMA_LOCK } from "../../src/schema/script.ts";
import { freshDatabase } from "../support/database.ts";
import { installedDatabase, run, start } from "./run.ts";

const WAITING =
  "select pid from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'";
const STATE = `select to_regnamespace('herald') is not null as installed,
  exists (select from pg_trigger where tgrelid = to_regclass('orders')) as watched`;

/** A database in which `command` would change something, and an open transaction that blocks it. */
async function blocked(command) {
  const db = await (command === "install" ? freshDatabase() : installedDatabase());
  if (command.startsWith("un")) await db.query("select herald.watch('orders')");
  const holder = await db.session();
  await holder.query(
    `begin; ${command === "install" ? `select ${SCHEMA_LOCK}` : "insert into orders default values"}`,
  );
  const args = command.endsWith("watch") ? [command, "orders"] : [command];
  return { db, holder, args, before: await db.query(STATE) };
}

describe.each(["watch", "unwatch", "install", "uninstall"])("%s", (command) => {
  test("names who it waits for, and after Ctrl-C it is neither queued nor applied", async () => {
    const { db, holder, args, before } = await blocked(command);
    const cli = start(args, { db });
    await cli.says(`Waiting up to 30 s for a lock held by pid ${holder.processID} (postgres, test, idle in`);
    cli.child.kill("SIGINT");
    expect(await cli.ended).toMatchObject({
      code: 1,
      stderr: expect.stringContaining("Nothing was changed"),
    });
    expect(await db.query(WAITING)).toEqual([]);
    await holder.query("commit");
    expect(await db.query(STATE)).toEqual(before);
  });
});

test("the statement of a killed command never takes effect", async () => {
  const { db, holder, args, before } = await blocked("unwatch");
  const cli = start(args, { db });
  await cli.says("Waiting up to");
  cli.child.kill("SIGKILL");
  await cli.ended;
  await holder.query("commit");
  const others =
    "select from pg_stat_activity where datname = current_database() and application_name = 'pgherald'";
  await expect.poll(() => db.query(others)).toEqual([]);
  expect(await db.query(STATE)).toEqual(before);
});

test("a wait ends at --lock-timeout", async () => {
  const { db, args, before } = await blocked("uninstall");
  const { code, stderr } = await run([...args, "--lock-timeout", "300ms"], { db });
  expect([code, stderr]).toEqual([1, expect.stringMatching(/Gave up after 300 ms.*raise --lock-timeout/)]);
  expect(await db.query(STATE)).toEqual(before);
});

test("the application writes between attempts, and the command succeeds once the lock is free", async () => {
  const { db, holder, args } = await blocked("watch");
  const cli = start(args, { db });
  await cli.says("Waiting up to");
  await db.query("insert into orders default values");
  await holder.query("commit");
  expect((await cli.ended).code).toBe(0);
  expect(await db.query(STATE)).toEqual([{ installed: true, watched: true }]);
});
