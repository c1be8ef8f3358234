// Joins the migrations and the functions into the one statement that installs or upgrades the schema.
import { functions, migrations } from "./migrations.ts";
import { SCHEMA_VERSION } from "./version.ts";

/** Makes installs and uninstalls take turns. */
export const SCHEMA_LOCK =
  "pg_catalog.pg_advisory_xact_lock(pg_catalog.hashtextextended('herald.migrations', 0))";

// A checkout with CRLF, or a file with a BOM, must install the same functions.
const execute = (sql: string): string =>
  `    execute $migration$\n${sql.replaceAll("\r\n", "\n").trim()}\n$migration$;\n`;

function step({ name, sql }: (typeof migrations)[number]): string {
  const version = Number.parseInt(name, 10);
  return `
  if installed < ${version} then
${execute(sql)}    insert into herald.migrations (version, name) values (${version}, '${name}');
  end if;
`;
}

/**
 * SQL that applies whichever migrations a database lacks. It is a single statement with no transaction
 * control, so it is atomic by itself and also fits inside a migration tool's transaction.
 */
export function installScript(): string {
  return `-- Installs pgherald's schema "herald", or upgrades it, to version ${SCHEMA_VERSION}. Safe to run again.
do $install$
declare
  callers_path text := pg_catalog.current_setting('search_path');
  installed integer := 0;
begin
  perform pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true);
  if current_setting('server_version_num')::integer < 140000 then
    raise exception 'pgherald needs PostgreSQL 14 or later, and this is %.', current_setting('server_version');
  end if;

  perform ${SCHEMA_LOCK};
  if exists (select from pg_tables where schemaname = 'herald' and tablename = 'migrations') then
    select coalesce(max(version), 0) into installed from herald.migrations;
  end if;
  if installed > ${SCHEMA_VERSION} then
    raise exception 'The schema herald is at version %, newer than this script. Upgrade pgherald.', installed;
  end if;
${migrations.map(step).join("")}
  if installed < ${SCHEMA_VERSION} then
${functions.map(({ sql }) => execute(sql)).join("")}  end if;
  perform set_config('search_path', callers_path, true);
end
$install$;
`;
}
