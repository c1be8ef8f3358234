// What a token gives: its verification, the provider's keys, and the grants that templates make of its claims.
import { once } from "node:events";
import { createServer } from "node:http";
import * as fc from "fast-check";
import { CompactSign, exportJWK, generateKeyPair, SignJWT } from "jose";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { grantsFromClaims, parseGrantTemplate } from "../../../src/gateway/access/grant-templates.ts";
import { verifyJwt as verifyWithSettings } from "../../../src/gateway/access/tokens.ts";
import { refuseConnection } from "../../../src/gateway/sessions/admission.ts";
import { readGatewaySettings } from "../../../src/gateway/settings.ts";
import { settingsReader } from "../../../src/gateway/settings-reader.ts";
import { verifyJwt } from "../../../src/server.ts";
import { startGateway } from "../rig.ts";

const settingsOf = (env) => readGatewaySettings(settingsReader(env));
const grantsOf = (template, claims) => grantsFromClaims([parseGrantTemplate(template)], claims);
const seconds = (offset) => Math.floor(Date.now() / 1000) + offset;

async function newKey(alg, kid) {
  const { publicKey, privateKey } = await generateKeyPair(alg);
  return {
    jwk: { ...(await exportJWK(publicKey)), kid, alg, use: "sig" },
    sign: (claims = {}) =>
      new SignJWT({ exp: seconds(86_400), ...claims })
        .setProtectedHeader({ alg, kid, typ: "JWT" })
        .sign(privateKey),
  };
}

/** A provider's key set on a loopback port. Its path is its own, since keys are remembered by URL. */
async function keyServer(...keys) {
  const provider = { keys, status: 200, fetches: 0 };
  const server = createServer((_, response) => {
    provider.fetches++;
    response.writeHead(provider.status, { "Retry-After": "20", Connection: "close" });
    response.end(JSON.stringify({ keys: provider.keys.map(({ jwk }) => jwk) }));
  }).listen(0, "127.0.0.1");
  await once(server, "listening");
  onTestFinished(() => void server.close());
  return Object.assign(provider, {
    jwksUrl: `http://127.0.0.1:${server.address().port}/${crypto.randomUUID()}`,
  });
}

describe("templates", () => {
  test("a template gives a grant for each value, and none for a claim that is missing or no plain value", async () => {
    expect(await grantsOf("user.{sub}.>", { sub: "ann" })).toEqual([{ pattern: "user.ann.>" }]);
    expect(await grantsOf("t.{a.b}.{c}", { a: { b: [1, "x", 1] }, c: true })).toEqual([
      "t.1.true",
      "t.x.true",
    ]);
    for (const a of [undefined, null, {}, { b: 1 }, [], [null, {}, ["x"]], 1.5, 2 ** 53, "a\0", "\ud800"])
      expect(await grantsOf("t.{a}", { a })).toEqual([]);
    for (const path of ["constructor.name", "a.length", "b.0", "b.length"])
      expect(await grantsOf(`t.{${path}}`, { a: "text", b: ["x"] })).toEqual([]);
  });

  test("no value widens a grant: it stays one plain part, and shares it with no other value", async () => {
    const pieces = fc.constantFrom(
      "*",
      ">",
      ".",
      "",
      "%",
      "%2E",
      "%empty",
      "{",
      ",",
      " ",
      "a",
      "x".repeat(70),
    );
    const value = fc.array(pieces, { maxLength: 6 }).map((parts) => parts.join(""));
    const property = fc.asyncProperty(value, value, async (one, other) => {
      const [mine, theirs] = await Promise.all([one, other].map((id) => grantsOf("user.{id}", { id })));
      expect(mine.length).toBeGreaterThan(0);
      for (const grant of mine) expect(grant).toMatch(/^user\.[^.*>]+$/);
      if (one !== other) expect(mine.filter((grant) => theirs.includes(grant))).toEqual([]);
    });
    await fc.assert(property, { seed: 15, numRuns: 300 });
  });

  test("claims with too many values, and a token too large for a frame, cost only the private channels", async () => {
    const rig = startGateway({ HERALD_JWT_GRANTS: "t.{a}.{b}" });
    const [socket] = await rig.subscribed("channel=open.a");
    const many = (length) => Array.from({ length }, (_, index) => index);
    for (const claims of [
      { a: many(2000), b: many(2000) },
      { a: many(4000), b: 1 },
      { a: "x".repeat(40_000) },
    ])
      await socket.say({ type: "auth", token: JSON.stringify({ channels: [], expiresAt: 9e15, claims }) });
    rig.publish("open.a", "1");
    expect(socket.of("error").map(({ code }) => code)).toEqual(Array(3).fill("LIMIT_EXCEEDED"));
    expect(socket.seen).toEqual(["1"]);
  });

  test("the setting is read as people type it, and a bad template is named", () => {
    expect(settingsOf({ HERALD_JWT_GRANTS: "\ufeff user.{ sub }.> ,\r\n\r\nnews," }).grants).toEqual([
      { paths: ["sub"], texts: ["user.", ".>"] },
      { paths: [], texts: ["news"] },
    ]);
    for (const HERALD_JWT_GRANTS of ["user.{sub", "user.{}", "user.{a}-{b}", "user.>.{sub}.*"])
      expect(() => settingsOf({ HERALD_JWT_GRANTS })).toThrow("HERALD_JWT_GRANTS is not valid");
  });
});

describe("the manual's recipes, with tokens of each provider's shape", () => {
  const supabase = "https://abc.supabase.co/auth/v1";
  const clerk = "https://clerk.example.com";
  const auth0 = "https://example.eu.auth0.com/";
  const api = "https://api.example.com";
  test.for([
    {
      name: "Supabase",
      alg: "ES256",
      env: [supabase, "authenticated", "user.{sub}.>,orders.{app_metadata.tenant_id}"],
      claims: {
        aud: "authenticated",
        sub: "0b5c-41",
        app_metadata: { tenant_id: 7 },
        user_metadata: { tenant_id: 8 },
      },
      own: ["user.0b5c-41.inbox", "orders.7"],
    },
    {
      name: "Clerk",
      alg: "RS256",
      env: [clerk, undefined, "user.{sub}.>,org.{o.id}.>"],
      claims: {
        v: 2,
        sts: "active",
        azp: "https://example.com",
        nbf: seconds(2),
        sub: "user_2a",
        o: { id: "org_9", rol: "admin" },
      },
      own: ["user.user_2a.inbox", "org.org_9.orders"],
    },
    {
      name: "Auth0",
      alg: "RS256",
      env: [auth0, api, "user.{sub}.>,org.{org_id}.>,team.{https://example.com/teams}"],
      claims: {
        aud: [api, `${auth0}userinfo`],
        sub: "samlp|a.b",
        org_id: "org_9",
        "https://example.com/teams": [1, 2],
      },
      own: ["user.samlp|a%2Eb.inbox", "org.org_9.orders", "team.1", "team.2"],
    },
  ])("$name", async ({ alg, env: [iss, audience, grants], claims, own }) => {
    const key = await newKey(alg, "1");
    const { jwksUrl } = await keyServer(key);
    const env = {
      HERALD_JWKS_URL: jwksUrl,
      HERALD_JWT_ISSUER: iss,
      HERALD_JWT_AUDIENCE: audience,
      HERALD_JWT_GRANTS: grants,
    };
    const rig = startGateway(env, { verifyToken: (token) => verifyWithSettings(token, settingsOf(env)) });
    const socket = rig.open();
    await socket.say({ type: "auth", token: await key.sign({ ...claims, iss }) });
    await socket.say({ type: "subscribe", topics: [...own, "user.other.inbox", "orders.8"] });
    rig.questions[0].answer({ allowed: [[false, false]] });
    await rig.confirm();
    expect(socket.of("subscribed")).toMatchObject([{ topics: own }]);
    const pending = await key.sign({ ...claims, iss, sts: "pending" });
    await expect(verifyWithSettings(pending, settingsOf(env))).rejects.toThrow("still pending");
    const foreign = await key.sign({ ...claims, iss: "https://other.example.com" });
    await expect(verifyWithSettings(foreign, settingsOf(env))).rejects.toMatchObject({
      code: "UNAUTHORIZED",
    });
  });
});

describe("verifying", () => {
  const jwtSecret = "a-token-secret-of-more-than-32-bytes";
  const verify = async (payload) => {
    const encode = (text) => new TextEncoder().encode(text);
    const token = await new CompactSign(encode(payload))
      .setProtectedHeader({ alg: "HS256" })
      .sign(encode(jwtSecret));
    return verifyJwt(token, { jwtSecret }).catch(({ code }) => code);
  };

  test("nbf may be ten seconds ahead, and exp has no such tolerance", async () => {
    expect(await verify(`{"exp":${seconds(60)},"nbf":${seconds(10)}}`)).toHaveProperty("claims");
    expect(await verify(`{"exp":${seconds(60)},"nbf":${seconds(15)}}`)).toBe("UNAUTHORIZED");
    expect(await verify(`{"exp":${seconds(-1)}}`)).toBe("UNAUTHORIZED");
  });

  test("a large id is not rounded into another tenant's", async () => {
    const { claims } = await verify(`{"exp":${seconds(60)},"tenant":9007199254740993}`);
    expect(await grantsOf("orders.{tenant}", claims)).toEqual(["orders.9007199254740993"]);
  });

  test("a key set has one fetch in flight, pauses after a failure, and keeps its keys for an hour", async () => {
    const [first, second] = await Promise.all([newKey("ES256", "1"), newKey("ES256", "2")]);
    const [known, rotated] = await Promise.all([first.sign(), second.sign()]);
    const provider = await keyServer(first);
    const start = Date.now();
    const clock = vi.spyOn(Date, "now");
    vi.spyOn(console, "warn").mockImplementation(() => {});
    onTestFinished(() => void vi.restoreAllMocks());
    /** What becomes of 100 clients that sign in together at `second`, and how many fetches they cause. */
    const crowd = async (second, token) => {
      clock.mockReturnValue(start + second * 1000);
      provider.fetches = 0;
      const signIn = () =>
        verifyJwt(token, { jwksUrl: provider.jwksUrl }).then(
          () => "ok",
          ({ code }) => code,
        );
      return [...new Set(await Promise.all(Array.from({ length: 100 }, signIn))), provider.fetches];
    };
    expect(await crowd(0, known)).toEqual(["ok", 1]);
    expect(await crowd(1, rotated)).toEqual(["UNAUTHORIZED", 0]);
    provider.status = 429;
    expect(await crowd(601, known)).toEqual(["ok", 1]);
    expect(await crowd(620, known)).toEqual(["ok", 0]);
    expect(await crowd(620, rotated)).toEqual(["CONNECTION_FAILED", 0]);
    expect(await crowd(3601, known)).toEqual(["CONNECTION_FAILED", 1]);
    Object.assign(provider, { status: 200, keys: [second] });
    expect(await crowd(3622, rotated)).toEqual(["ok", 1]);
    expect(await crowd(3623, known)).toEqual(["UNAUTHORIZED", 0]);
  });
});

test.for([
  ["https://*.example.com", ["https://a.example.com", "https://a.b.example.com"]],
  ["https://app-*.example.com/", ["https://app-7.example.com"]],
  ["http://localhost:*", ["http://localhost", "http://localhost:5173"]],
])("the allowed origin %s matches its own hosts, and none that only look like them", ([entry, own]) => {
  const settings = settingsOf({ HERALD_ALLOWED_ORIGINS: entry });
  const others = [
    ...[
      "example.com",
      "aexample.com",
      "a.example.com.evil.test",
      "a.example.com:8443",
      "app-7.evil.test/.example.com",
    ],
    ...["a.exampleXcom", "localhost:5173", "*.example.com"],
  ].map((host) => `https://${host}`);
  const origins = [...own, ...others, "http://a.example.com", "http://localhost.evil.test", "null"];
  expect(origins.filter((origin) => !refuseConnection(settings, origin, new URLSearchParams()))).toEqual(own);
});
