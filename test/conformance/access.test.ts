// Templates, rules and rechecks from Postgres to a client, on both hosts.
import { SignJWT } from "jose";
import { describe, expect, test } from "vitest";
import { install } from "../../src/index.ts";
import { record, recordStatus } from "../client/record.ts";
import { openEvents } from "../support/event-reader.ts";
import { faultProxy, HOSTS, startSystem } from "../system/system.ts";

const SECRET = "a-provider-secret-for-these-tests-alone";
const TEAM = "user.team.7";

/** The membership table, its rule and its trigger, as the manual has them. */
const TEAMS = `
  create table members (user_id text, team_id int);
  insert into members select unnest('{ann,bob,cyd}'::text[]), 7;
  create function may_hear_team(team int, claims jsonb) returns boolean
  language sql security definer
  return exists (select from members where team_id = team and user_id = claims ->> 'sub');
  select herald.allow('user.team.{team}', 'may_hear_team');

  create function recheck_member() returns trigger language plpgsql security definer as
    $$ begin perform herald.recheck(old.user_id); return null; end $$;
  create trigger recheck after update or delete on members for each row execute function recheck_member();`;

const tokenOf = (sub) =>
  new SignJWT({ sub })
    .setProtectedHeader({ alg: "HS256" })
    .setExpirationTime("1h")
    .sign(new TextEncoder().encode(SECRET));

async function startTeams(host, durable) {
  const vars = {
    HERALD_JWT_SECRET: SECRET,
    HERALD_JWT_GRANTS: "user.{sub}.inbox",
    HERALD_PARK_AFTER_MS: "50",
  };
  const system = await startSystem({ host, durable, vars });
  if (!durable) await install(system.database.url);
  await system.database.query(TEAMS);
  const send = durable ? "herald.publish" : "pg_notify";
  return Object.assign(system, {
    signIn: async (sub, options = {}) => system.connect({ token: await tokenOf(sub), ...options }),
    /** Removes a member and then sends to the team, with no pause between the two commits. */
    removeAndSend: (sub, payload) =>
      system.database.query(
        `begin; delete from members where user_id = '${sub}'; commit; select ${send}('${TEAM}', '${payload}')`,
      ),
  });
}

describe.for(HOSTS)("on %s", (host) => {
  test("a removed member hears nothing more, live, by events or by replay, and the others notice nothing", async () => {
    const system = await startTeams(host, true);
    const proxy = await faultProxy(system.worker.wsUrl);
    const [ann, bob, cyd] = await Promise.all([
      system.signIn("ann"),
      system.signIn("bob"),
      system.signIn("cyd", { url: proxy.url }),
    ]);
    for (const topic of [
      "user.team.8",
      "user.team.x",
      "user.bob.inbox",
      "herald.recheck",
      { pattern: "user.team.*" },
    ])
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
    if (host === "edge")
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
    await system.database.query("select herald.disallow('user.team.{team}')");
    await expect(again.subscription.closed).rejects.toMatchObject({ code: "FORBIDDEN" });
  });

  test("with NOTIFY a recheck works too, and one that is lost with the connection is made up for", async () => {
    const system = await startTeams(host, false);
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
