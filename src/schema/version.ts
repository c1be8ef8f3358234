// Checks that a database has the version of the schema `herald` that this code was written for.
import { HeraldError } from "../core/errors.ts";
import type { Query } from "../drivers/sql-driver.ts";

/** The number of the last file in sql/migrations/. */
export const SCHEMA_VERSION = 8;

/** The last migration that the database has had, or 0. It raises no error that would abort a transaction. */
export async function installedVersion(query: Query): Promise<number> {
  const [table] = await query<{ readable: boolean }>(
    `select has_schema_privilege(relnamespace, 'usage') and has_table_privilege(oid, 'select') as readable
     from pg_catalog.pg_class where relnamespace = to_regnamespace('herald') and relname = 'migrations'`,
  );
  if (!table) return 0;
  if (!table.readable) {
    throw new HeraldError(
      "FORBIDDEN",
      "This role cannot read the version of the schema herald. As its owner, run: " +
        "select herald.reset_public_rights();",
    );
  }
  const [row] = await query<{ version: number | null }>(
    "select max(version) as version from herald.migrations",
  );
  return row?.version ?? 0;
}

/** Throws `UNSUPPORTED` if `version` was installed by a later release. */
export function refuseNewer(version: number): void {
  if (version > SCHEMA_VERSION) {
    throw new HeraldError(
      "UNSUPPORTED",
      `The schema herald is at version ${version}, and this pgherald knows only ${SCHEMA_VERSION}. Upgrade pgherald.`,
    );
  }
}

/** Throws `NOT_INSTALLED` if the schema is missing or older than this code, and `UNSUPPORTED` if it is newer. */
export async function requireSchema(query: Query): Promise<void> {
  const version = await installedVersion(query);
  refuseNewer(version);
  if (version < SCHEMA_VERSION) {
    const state = version ? `is at version ${version}, and ${SCHEMA_VERSION} is needed` : "is not installed";
    throw new HeraldError(
      "NOT_INSTALLED",
      `The schema herald ${state}. Run "pgherald install", or call install().`,
    );
  }
}
