import { once } from "node:events";
import { createServer } from "node:http";
import { expect, onTestFinished, test } from "vitest";
import { checkSessions } from "../../src/cli/explain/sessions.ts";
import { BRIDGE_SECRET, HOSTS, signClaims, startSystem } from "../system/system.ts";
import { installedDatabase, run } from "./run.ts";

const TEAMS = `
  create table members (user_id text, team int);
  insert into members values ('42', 7);
  create table asked (team int);
  create function in_team(wanted int, claims jsonb) returns boolean language sql as $$
    insert into asked values (wanted);
    select exists (select from members where team = wanted and user_id = claims ->> 'sub') and 1 / (wanted - 9) < 1
  $$;
  insert into members values ('42', 9);
  select herald.allow('user.team.{id}', 'in_team');`;

/** Gives the exit code, the first fault, and each check's messages as one text. */
async function explain(args, options) {
  const { code, stdout, stderr } = await run(["explain", "--json", ...args], options);
  expect(stdout, stderr).not.toBe("");
  const { first, findings } = JSON.parse(stdout);
  const said = {};
  for (const { check, message } of findings) said[check] = `${said[check] ?? ""}${message} `;
  return { code, first: first && `${first.check}: ${first.message} ${first.fix}`, said, stdout };
}

test("it names the first thing that is wrong with a channel's name", async () => {
  const db = await installedDatabase();
  await db.query(`select herald.watch('orders', 'orders.{total}', rows => true);
    select herald.watch_query('sum.{least}', 'select sum(total) from orders where id > $1')`);
  const cases = [
    [
      "orders.undefined",
      1,
      /^values: total is "undefined", which is not of type integer.*before it had this value/,
    ],
    ["orders.007", 1, /^values: .*spells that value "7"/],
    ["sum.x'--", 1, /^values: least is "x'--", which is not of type integer/],
    ["Order.7", 0, /^source: No watch or query.*Did you mean orders.\{total\}\?/],
    [" orders.7 ", 1, /^mode: .*which nobody reads.*--durable/],
  ];
  expect((await db.query("select problems::text from herald.watches"))[0].problems).toContain("No index");
  expect((await explain(["orders.7"], { db })).stdout).not.toContain("No index");
  for (const [channel, code, first] of cases)
    expect(await explain([channel], { db })).toMatchObject({ code, first: expect.stringMatching(first) });
});

test("it says which grant or rule decides, gives the rule's own error, and keeps none of its writes", async () => {
  const db = await installedDatabase();
  await db.query(TEAMS);
  const env = { HERALD_JWT_GRANTS: "user.{org.id}.inbox", HERALD_JWT_SECRET: "k".repeat(32) };
  const cases = [
    [["user.team.7", "--sub", "42"], 0, "access", /in_team for user.team.\{id\} allows user 42/],
    [["user.team.8", "--sub", "42"], 1, "access", /in_team .* says no to user 42/],
    [["user.team.9", "--sub", "42"], 1, "access", /failed: division by zero/],
    [["user.5.inbox", "--claims", '{"org": {"id": 5}}'], 0, "access", /template user.\{org.id\}.inbox/],
    [["user.team.7", "--token", await signClaims({ sub: "42" })], 1, "token", /signature/],
    [["user.team.7", "--token", await signClaims({ sub: "42" }, -600)], 1, "token", /expired 10 min ago/],
  ];
  for (const [args, code, check, words] of cases)
    expect(await explain(args, { db, env })).toMatchObject({
      code,
      said: { [check]: expect.stringMatching(words) },
    });
  expect((await explain(["user.team.undefined", "--sub", "42"], { db, env })).stdout).toContain(
    "Put a value of the right type",
  );
  expect(await db.query("select from asked")).toEqual([]);
});

test("a template, or claims that are no JSON, are refused before the database is asked", async () => {
  const template = await run(["explain", "orders.{id}"]);
  expect(template).toMatchObject({ code: 2, stderr: expect.stringContaining("Fill in its values") });
  const claims = await run(["explain", "orders", "--claims", "a-secret"]);
  expect(claims).toMatchObject({ code: 2, stderr: expect.stringContaining("not a JSON object") });
  expect(claims.stderr).not.toContain("a-secret");
});

test.each(HOSTS)("with --edge it adds the user's sessions and refusals, on the %s host", async (host) => {
  const system = await startSystem({ host, durable: true });
  const { database: db, worker } = system;
  await db.query(`${TEAMS} create table refunds (id int primary key); select herald.watch('refunds')`);
  const env = { HERALD_BRIDGE_SECRET: BRIDGE_SECRET };
  const ask = (...args) => explain([...args, "--edge", worker.url], { db, env });
  const client = await system.connect({ token: await signClaims({ sub: "42", channels: ["user.42"] }) });
  await expect(client.listen("user.team.8")).rejects.toMatchObject({ code: "FORBIDDEN" });
  await client.listen(["user.42", "user.team.7"]);
  await system.send("user.42", "hello");

  expect((await ask("user.42", "--sub", "42")).said).toMatchObject({
    access: expect.stringContaining("channels claim grants user.42"),
    sessions: expect.stringMatching(/1 session.*subscribed to user.42, user.team.7/),
    refusals: expect.stringMatching(/user.team.8 was refused .* no rule allowed it/),
    activity: expect.stringContaining("Its last message"),
  });
  expect((await ask("internal")).first).toMatch(/^forwarding: .*does not forward it/);
  expect((await ask("refunds")).first).toMatch(/^mode: .*sends through NOTIFY, but .* reads the log/);
  expect((await ask("refund")).first).toMatch(/^source: .*Did you mean refunds/);
  const expired = await signClaims({ sub: "8" }, -600);
  expect((await ask("user.team.7", "--token", expired)).first).toMatch(
    /^token: The token expired 10 min ago/,
  );
  await db.query("insert into members values ('42', 8)");
  expect((await ask("user.team.8", "--sub", "42")).said.access).toMatch(
    /allows user 42. But the gateway refused/,
  );
  const foreign = await signClaims({ sub: "9" }, 3600, "x".repeat(32));
  const refused = await ask("user.team.7", "--token", foreign);
  expect(refused.first).toMatch(/^token: The gateway does not take the token: .*signature/);
  expect(refused.stdout).not.toContain(foreign.split(".")[1]);

  const sessions = `${worker.url}/stats/sessions?sub=42`;
  expect((await fetch(sessions)).status).toBe(401);
  if (host === "node") return;
  // The Gateway has lost its memory and its sockets, and has only its storage.
  await client.close();
  await worker.restart();
  const headers = { authorization: `Bearer ${BRIDGE_SECRET}` };
  expect(await (await fetch(sessions, { headers })).json()).toMatchObject({
    sessionCount: 0,
    refusals: [{ sub: "42", channel: "user.team.8" }],
    unanswered: 0,
  });
});

test("the refusal of the channel in question is listed, however many others came after it", () => {
  const refusals = Array.from({ length: 20 }, (_, n) => ({
    at: 0,
    count: 1,
    channel: `team.${n}`,
    cause: "No.",
  }));
  const findings = checkSessions("team.19", "42", { sessions: [], sessionCount: 0, refusals });
  expect(findings[1]).toMatchObject({
    status: "warn",
    message: expect.stringMatching(/^team.19 was refused/),
  });
});

test("a Worker of an older release is said to need 0.2.0", async () => {
  const hub = { source: "bridge", connected: true, durable: false, allowed: ["orders"] };
  const bodies = { "/health": { ok: true, service: "pgherald" }, "/stats": { hub, gateways: [] } };
  const older = createServer(({ url }, response) =>
    response.writeHead(bodies[url] ? 200 : 404).end(JSON.stringify(bodies[url] ?? { error: "Not found." })),
  );
  await once(older.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void older.close());
  const env = { HERALD_BRIDGE_SECRET: BRIDGE_SECRET };
  expect(
    (await explain(["orders", "--edge", `127.0.0.1:${older.address().port}`], { env })).said,
  ).toMatchObject({
    forwarding: expect.stringContaining("forwards orders"),
    sessions: expect.stringContaining("needs 0.2.0"),
  });
});
