// What people pass as the database. These tests only read it, and connect to nothing.
import * as fc from "fast-check";
import pg from "pg";
import postgres from "postgres";
import { expect, test } from "vitest";
import { readConnectionString } from "../../src/drivers/connection-string.ts";
import { toDriver } from "../../src/drivers/target.ts";

const url = "postgres://app:hunter2@db.invalid:6543/shop";
const meant = { host: "db.invalid", port: 6543, user: "app", password: "hunter2", database: "shop" };

function asPgReads(text) {
  const { host, port, user, password, database } = new pg.Client(readConnectionString(text));
  return { host, port, user, password, database };
}

test.for([
  `"${url}"`,
  ` '${url}'\r\n`,
  `“${url}”`,
  `DATABASE_URL="${url}"`,
  `export POSTGRES_URL=${url}`,
  `psql '${url}'`,
  `$ psql "${url}"`,
  `psql -d ${url}`,
  `psql -h other.invalid ${url}`,
  "PGPASSWORD=hunter2 psql postgres://app@db.invalid:6543/shop",
  "PGPASSWORD='hunter2' psql -h db.invalid -p 6543 \\\n  -U app shop",
  "PGPASSWORD=hunter2 psql --host=db.invalid --port 6543 -W shop app",
  'psql "host=db.invalid port=6543 dbname=shop user=app password=hunter2"',
  "host=db.invalid port=6543 dbname=shop user=app password=hunter2",
  "hostaddr = db.invalid\n port = 6543  dbname='shop' user=app password=hunter2",
  "postgres://app:hunter2@db.invalid:6543?dbname=shop",
  "postgres://app:hunter2@/other?host=db.invalid&port=6543&dbname=shop",
  "jdbc:postgresql://db.invalid:6543/shop?user=app&password=hunter2",
  url.replace("postgres", "postgresql+psycopg"),
])("%j names the database that psql would open", (text) => {
  expect(asPgReads(text)).toEqual(meant);
});

test("any password survives the key=value form", () => {
  const property = fc.property(fc.string({ unit: "grapheme", minLength: 1 }), (password) => {
    const quoted = password.replace(/['\\]/g, "\\$&");
    const text = `host=db.invalid password='${quoted}' port=6543 dbname=shop user=app`;
    expect(asPgReads(text)).toEqual({ ...meant, password });
  });
  fc.assert(property, { seed: 1 });
});

test.for([
  ["psql", /names no database/],
  [`psql ${url} -c 'select 1'`, /an option other than/],
  ["Host=db.invalid;Password=hunter2", /spaces between the settings/],
  ["host=db.invalid;password=hunter2", /spaces between the settings/],
  ["host=db.invalid database=shop password=hunter2", /dbname=/],
  ["host=db.invalid password='hunter2", /single quotes/],
  ["service=shop password=hunter2", /service file/],
  ["postgres://app:hunter2@a.invalid:5432,b.invalid:5432/shop", /several hosts/],
  ["host=a.invalid,b.invalid password=hunter2", /several hosts/],
  ["postgres://app:[YOUR-PASSWORD]@db.invalid/shop", /placeholder/],
])("%j is refused with its cause, and without its password", ([text, cause]) => {
  expect(() => readConnectionString(text)).toThrow(cause);
  expect(() => readConnectionString(text)).not.toThrow(/hunter2/);
});

test.for([
  [{ url }, /no url\. Call it connectionString/],
  [{ url: undefined }, /no url/],
  [{ pool: new pg.Pool() }, /no pool/],
  [{ databaseUrl: url, ssl: true }, /no databaseUrl/],
  [{ host: "db.invalid", dbname: "shop" }, /Call it database/],
  [{ hostname: "db.invalid", database: "shop" }, /Call it host/],
  [{ client: "pg", connection: url }, /Knex config/],
  [{ $client: postgres(url) }, /postgresDriver/],
  [Promise.resolve(url), /Await it/],
  [new (class Database {})(), /does not name a database/],
  [[url], /does not name a database/],
  [5432, /not a database/],
])("%o is not taken for the default database", ([target, advice]) => {
  expect(() => toDriver(target)).toThrow(
    expect.objectContaining({ code: "INVALID_OPTION", message: expect.stringMatching(advice) }),
  );
});

test("a pg config may leave the address to the PG variables, and may hold other keys", () => {
  const configs = [{}, Object.create(null), { ssl: true }, { ...meant, url, schema: "app" }];
  for (const config of configs) expect(toDriver(config)).toHaveProperty("connect");
});
