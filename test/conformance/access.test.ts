// Templates, rules and rechecks from Postgres to a client, on both hosts, with the SQL that the manual gives.
import { randomUUID } from "node:crypto";
import { readFileSync } from "node:fs";
import { SignJWT } from "jose";
import { describe, expect, test } from "vitest";
import { install, liveRows } from "../../src/index.ts";
import { record, recordStatus } from "../client/record.ts";
import { openEvents } from "../support/event-reader.ts";
import { faultProxy, startSystem } from "../system/system.ts";

const PATHS = ["Node", "the edge by bridge", "the edge in direct mode"] as const;
const SECRET = "a-provider-secret-for-these-tests-alone";
const CHANNELS = "user.>,team.>,project.>";
const TEAM = "team.7";

const MANUAL = readFileSync(new URL("../../docs/security.md", import.meta.url), "utf8");
const RECIPES = [...MANUAL.matchAll(/```sql\n(.*?)```/gs)].map(([, sql]) => sql).join("");

/** What the manual's recipes take for granted. The policy reads the claims as Supabase's `auth.uid()` does. */
const APPLICATION = `
  create role authenticated;
  create table members (user_id text, team_id int);
  insert into members select unnest('{ann,bob,cyd}'::text[]), 7;
  create table projects (id int primary key, team_id int);
  insert into projects values (1, 7), (2, 8);
  create function uid() returns text language sql stable
    return nullif(current_setting('request.jwt.claims', true), '')::jsonb ->> 'sub';
  alter table projects enable row level security;
  create policy own on projects using (team_id in (select team_id from members where user_id = (select uid())));
  grant select on projects, members to authenticated;`;

const tokenOf = (sub) =>
  new SignJWT({ sub })
    .setProtectedHeader({ alg: "HS256" })
    .setExpirationTime("1h")
    .sign(new TextEncoder().encode(SECRET));

/** In direct mode the Worker has the least role that the manual allows. The other paths connect as a superuser. */
async function startTeams(path, durable) {
  const vars = {
    HERALD_JWT_SECRET: SECRET,
    HERALD_JWT_GRANTS: "user.{sub}.inbox",
    HERALD_DATABASE_CHANNELS: CHANNELS,
    HERALD_PARK_AFTER_MS: "50",
  };
  const system = await startSystem({
    host: path === "Node" ? "node" : "edge",
    durable,
    vars,
    bridged: false,
  });
  const { database } = system;
  if (!durable) await install(database.url);
  // Roles belong to the whole cluster, so each test has its own.
  const [authenticated, username] = [0, 1].map(() => `r${randomUUID().replaceAll("-", "")}`);
  await database.query((APPLICATION + RECIPES).replaceAll("authenticated", authenticated));
  if (path === "the edge by bridge") await system.startBridge({ channels: CHANNELS });
  if (path === "the edge in direct mode") {
    await database.query(`create role ${username} login noinherit password 'herald' in role ${authenticated};
      select herald.grant_listen('${username}')`);
    const url = Object.assign(new URL(database.url), { username }).href;
    await system.worker.restart({ vars: { HERALD_DATABASE_URL: url, HERALD_DURABLE: String(durable) } });
  }
  const send = durable ? "herald.publish" : "pg_notify";
  return Object.assign(system, {
    signIn: async (sub, options = {}) => system.connect({ token: await tokenOf(sub), ...options }),
    /** Removes a member and then sends to the team, with no pause between the two commits. */
    removeAndSend: (sub, payload) =>
      database.query(
        `begin; delete from members where user_id = '${sub}'; commit; select ${send}('${TEAM}', '${payload}')`,
      ),
  });
}

describe.for(PATHS)("on %s", (path) => {
  test("a removed member hears nothing more, live, by events or by replay, and the others notice nothing", async () => {
    const system = await startTeams(path, true);
    const proxy = await faultProxy(system.worker.wsUrl);
    const [ann, bob, cyd] = await Promise.all([
      system.signIn("ann"),
      system.signIn("bob"),
      system.signIn("cyd", { url: proxy.url }),
    ]);
    for (const topic of ["team.8", "team.x", "user.bob.inbox", "herald.recheck", { pattern: "team.*" }])
      await expect(ann.listen(topic)).rejects.toMatchObject({ code: "FORBIDDEN" });
    const statuses = recordStatus(bob);
    const [annSeen, bobSeen, cydSeen] = await Promise.all(
      [ann, bob, cyd].map((client) => record(client, TEAM)),
    );
    const inbox = await record(ann, "user.ann.inbox");
    const url = `${system.worker.url}/events?channel=${TEAM}&token=${await tokenOf("ann")}`;
    const events = await openEvents(url);
    await system.send(TEAM, 1);
    await expect.poll(() => [annSeen, bobSeen, cydSeen, events.seen()]).toEqual([[1], [1], [1], ["1"]]);

    proxy.refuse();
    if (path !== "Node")
      await expect.poll(async () => (await system.stats()).gateways.some(({ linked }) => linked)).toBe(false);
    await system.removeAndSend("ann", 2);
    await system.send("user.ann.inbox", 3);
    await expect(annSeen.subscription.closed).rejects.toMatchObject({ code: "FORBIDDEN" });
    expect(await events.ended).toMatchObject({ code: "FORBIDDEN" });
    expect((await fetch(url, { headers: { "Last-Event-ID": events.lastId() } })).status).toBe(403);
    await expect.poll(() => [bobSeen, inbox]).toEqual([[1, 2], [3]]);

    await system.database.query("select herald.recheck()");
    await system.removeAndSend("cyd", 4);
    proxy.restore();
    await expect(cydSeen.subscription.closed).rejects.toMatchObject({ code: "FORBIDDEN" });
    await expect.poll(() => bobSeen).toEqual([1, 2, 4]);
    expect([annSeen, cydSeen, events.seen(), statuses, bob.errors]).toEqual([[1], [1], ["1"], [], []]);

    // A refused subscription can be tried again on the same connection, and the right includes the channel's past.
    await system.database.query("insert into members values ('ann', 7)");
    const again = await record(ann, TEAM, { since: events.lastId() });
    await expect.poll(() => again).toEqual([2, 4]);
    await system.database.query("select herald.disallow('team.{team}')");
    await expect(again.subscription.closed).rejects.toMatchObject({ code: "FORBIDDEN" });
  });

  test("a policy decides who has a channel's rows, and a removed member's rows are dropped unchanged", async () => {
    const system = await startTeams(path, true);
    const { query } = system.database;
    await query(`
      create table tasks (id int primary key, project int);
      insert into tasks values (1, 1), (2, 2);
      select herald.watch('tasks', channel => 'project.{project}', rows => true)`);
    const [ann, bob, stranger] = await Promise.all(["ann", "bob", "dee"].map((sub) => system.signIn(sub)));
    for (const [client, channel] of [
      [stranger, "project.1"],
      [ann, "project.2"],
    ])
      await expect(liveRows(client, channel)).rejects.toMatchObject({ code: "FORBIDDEN" });
    const [lost, kept] = await Promise.all([ann, bob].map((client) => liveRows(client, "project.1")));
    expect([lost.rows, kept.rows]).toEqual(Array(2).fill([{ id: 1, project: 1 }]));
    const shown = [];
    const statuses = [];
    lost.on("change", () => shown.push(...lost.rows));
    kept.on("status", (status) => statuses.push(status));

    await query("begin; delete from members where user_id = 'ann'; commit; insert into tasks values (3, 1)");
    await expect.poll(() => [lost.error?.code, lost.rows, kept.rows.length]).toEqual(["FORBIDDEN", [], 2]);
    expect([shown, statuses]).toEqual([[], []]);

    await query("insert into members values ('ann', 7)");
    expect((await liveRows(ann, "project.1")).rows).toEqual(kept.rows);
  });

  test("with NOTIFY a recheck works too, and one that is lost with the connection is made up for", async () => {
    const system = await startTeams(path, false);
    const [ann, bob, cyd] = await Promise.all(
      ["ann", "bob", "cyd"].map(async (sub) => record(await system.signIn(sub), TEAM)),
    );
    await system.removeAndSend("ann", 1);
    await expect(ann.subscription.closed).rejects.toMatchObject({ code: "FORBIDDEN" });
    await expect.poll(() => [ann, bob, cyd]).toEqual([[], [1], [1]]);

    await system.database.query(`
      drop trigger recheck on members;
      delete from members where user_id = 'cyd'`);
    await system.database.query(`
      select pg_terminate_backend(pid) from pg_stat_activity
      where datname = current_database() and application_name <> 'test' and backend_type = 'client backend'`);
    await expect(cyd.subscription.closed).rejects.toMatchObject({ code: "FORBIDDEN" });
    await system.send(TEAM, 2);
    await expect.poll(() => [bob, cyd]).toEqual([[1, "gap:reconnect", 2], [1]]);
  });
});
