// Each way that TLS can fail gives an error that names the option to use, and that option works.
import { execFileSync } from "node:child_process";
import { chownSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import postgres from "postgres";
import { afterAll, beforeAll, describe, expect, inject, test } from "vitest";
import { type Cluster, startPostgres } from "../../dev/postgres.ts";
import { findProgram, unprivilegedUser } from "../../dev/programs.ts";
import { connect } from "../../src/index.ts";
import { postgresDriver } from "../../src/postgres.ts";

const openssl = findProgram(["openssl"]);

/** Gives "connected", or the error's message. */
const outcome = (target) =>
  connect(target, { probe: false }).then(
    (herald) => herald.close().then(() => "connected"),
    (error) => `${error.code}: ${error.message}`,
  );

test("a server without TLS, and a TLS file that is missing", async () => {
  const url = inject("postgresUrl");
  for (const mode of ["prefer", "require"])
    expect(await outcome(`${url}?sslmode=${mode}`)).toMatch(/^CONNECTION_FAILED.*sslmode=disable/);
  expect(await outcome(postgresDriver(postgres(`${url}?sslmode=require`)))).toMatch("sslmode=disable");
  expect(await outcome(`${url}?sslmode=disable`)).toBe("connected");
  expect(await outcome(`${url}?sslrootcert=missing.pem`)).toMatch(/missing\.pem.*paths in sslrootcert/);
});

describe.skipIf(!openssl)("a server that requires TLS and has a self-signed certificate", () => {
  let cluster: Cluster;
  let certificate: string;
  beforeAll(async () => {
    cluster = await startPostgres();
    await cluster.stop();
    const file = (name) => join(cluster.dataDir, name);
    certificate = file("server.crt");
    const request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost";
    const files = ["-keyout", file("server.key"), "-out", certificate];
    execFileSync(openssl, [...request.split(" "), ...files], { stdio: "ignore" });
    const user = unprivilegedUser();
    if (user) chownSync(file("server.key"), user.uid, user.gid);
    writeFileSync(file("postgresql.auto.conf"), "ssl = on");
    writeFileSync(
      file("pg_hba.conf"),
      readFileSync(file("pg_hba.conf"), "utf8").replace(/^host /gm, "hostssl "),
    );
    await cluster.start();
  });
  afterAll(() => cluster?.destroy());

  test.for([
    ["", /no TLS\. Add sslmode=verify-full/],
    ["sslmode=require", /self.signed.*sslrootcert=<file>.*sslmode=no-verify/],
    ["sslrootcert=system", /self.signed.*sslrootcert=<file>/],
    ["sslrootcert=FILE", /for another host name/],
    ["sslmode=require&sslrootcert=FILE&host=localhost", /^connected/],
    ["sslmode=no-verify", /^connected/],
    ["sslmode=require&uselibpqcompat=true", /^connected/],
  ])("with %j", async ([query, expected]) => {
    expect(await outcome(`${cluster.url}?${query.replace("FILE", certificate)}`)).toMatch(expected);
  });

  test("postgres.js gets advice that holds for it", async () => {
    const withMode = (mode) => outcome(postgresDriver(postgres(`${cluster.url}?sslmode=${mode}`)));
    expect(await withMode("verify-full")).toMatch("sslmode=require with postgres.js");
    expect(await withMode("require")).toBe("connected");
  });
});
