// Opens the database for the length of one command.
import { cannotConnect } from "../../drivers/connection-errors.ts";
import type { SqlDriver } from "../../drivers/sql-driver.ts";
import { toSqlDriver } from "../../drivers/target.ts";
import { requireSchema } from "../../schema/version.ts";
import { type DatabaseOptions, requireDatabase } from "../input/settings.ts";

/** If it cannot connect, it fails with `CONNECTION_FAILED` before `work` begins, and says where the URL came from. */
export async function withDatabase<Result>(
  options: DatabaseOptions,
  work: (driver: SqlDriver) => Promise<Result>,
): Promise<Result> {
  const { target, origin } = requireDatabase(options);
  const driver = toSqlDriver(target);
  try {
    await driver.query("select 1").catch((error: unknown) => {
      throw cannotConnect(error, `Cannot connect to the database from ${origin}`);
    });
    return await work(driver);
  } finally {
    await driver.close();
  }
}

/** Like `withDatabase`, but fails with `NOT_INSTALLED` unless the schema is there and up to date. */
export function withSchema<Result>(
  options: DatabaseOptions,
  work: (driver: SqlDriver) => Promise<Result>,
): Promise<Result> {
  return withDatabase(options, async (driver) => {
    await requireSchema(driver.query);
    return work(driver);
  });
}
