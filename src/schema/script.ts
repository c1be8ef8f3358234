// Joins the migrations and the functions into the one statement that installs, upgrades or repairs the schema.
import { functions, migrations } from "./migrations.ts";
import { OLDEST_SERVED_VERSION, SCHEMA_VERSION } from "./version.ts";

/** Makes installs and uninstalls take turns. */
export const SCHEMA_LOCK =
  "pg_catalog.pg_advisory_xact_lock(pg_catalog.hashtextextended('herald.migrations', 0))";

/** How long an upgrade tries for its locks, unless the session has a `lock_timeout`. */
const PATIENCE_MS = 30_000;
/** Writers queue behind a lock that is being waited for, so one wait is short. It doubles between these. */
const MIN_LOCK_WAIT_MS = 50;
const MAX_LOCK_WAIT_MS = 400;

/** Some tools take a colon before a word for a parameter even in quoted text, such as the JSON `"old":null`. */
const NAMED_PARAMETER = /(?<![:\w]):(?=[a-z_])/gi;

function execute(sql: string): string {
  // A checkout with CRLF, or a file with a BOM, must install the same functions.
  const text = `$migration$\n${sql.replaceAll("\r\n", "\n").trim()}\n$migration$`;
  const hidden = text.replace(NAMED_PARAMETER, ":~~");
  return `      execute ${hidden === text ? text : `replace(${hidden}, ':~~', ':')`};\n`;
}

const versionOf = (name: string): number => Number.parseInt(name, 10);

const step = ({ name, sql }: (typeof migrations)[number]): string => `
      if installed < ${versionOf(name)} then
${execute(sql)}      end if;
`;

/**
 * The version is kept in a function, which survives a schema-only dump and TRUNCATE. The rows of herald.migrations
 * stop at the oldest version whose code is still served, because all code refuses a row that is newer than itself.
 */
const RECORD_VERSION = `
insert into herald.migrations (version, name) values
  ${migrations
    .filter(({ name }) => versionOf(name) <= OLDEST_SERVED_VERSION)
    .map(({ name }) => `(${versionOf(name)}, '${name}')`)
    .join(",\n  ")}
on conflict do nothing;

create or replace function herald.schema_version(out version integer, out intact boolean)
language sql stable security definer set search_path = pg_catalog, pg_temp as $$
  select ${SCHEMA_VERSION}, exists (select from herald.migrations) and exists (select from herald.settings)
    and exists (select from herald.log_state)
$$;
grant execute on function herald.schema_version to public;`;

/** The same rules as `readSchema`. */
const READ_VERSION = `
  if to_regclass('herald.migrations') is not null then
    select max(version) into oldest_served from herald.migrations;
    if to_regproc('herald.schema_version') is not null then
      select * into installed, intact from herald.schema_version();
    elsif to_regproc('herald.reset_public_rights') is not null then
      installed := 8;
    end if;
    installed := greatest(installed, oldest_served);
  end if;`;

const READ_GRANTS = `
  select coalesce(jsonb_agg(jsonb_build_object(
    'id', oid, 'name', name, 'grantee', grantee, 'privilege', privilege_type, 'grantable', is_grantable
  )), '[]') into grants
  from (
    select oid, proname, coalesce(proacl, acldefault('f', proowner))
    from pg_proc where pronamespace = to_regnamespace('herald')
    union all
    select oid, relname, coalesce(relacl, acldefault('r', relowner))
    from pg_class where relnamespace = to_regnamespace('herald') and relkind in ('r', 'v', 'S')
  ) object (oid, name, acl) left join aclexplode(acl) on true;`;

/**
 * SQL that applies whichever migrations a database lacks. It is a single statement with no transaction
 * control, so it is atomic by itself and also fits inside a migration tool's transaction.
 */
export function installScript(): string {
  return `-- Installs pgherald's schema "herald", or upgrades it, to version ${SCHEMA_VERSION}. Safe to run again.
do $install$
declare
  callers_path text := pg_catalog.current_setting('search_path');
  callers_timeout text := pg_catalog.current_setting('lock_timeout');
  installed integer := 0;
  intact boolean := false;
  oldest_served integer;
  grants jsonb;
  store regclass;
  deadline timestamptz;
  wait_ms integer := ${MIN_LOCK_WAIT_MS};
begin
  perform pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true);
  if current_setting('server_version_num')::integer < 140000 then
    raise exception 'pgherald needs PostgreSQL 14 or later, and this is %.', current_setting('server_version');
  end if;

  perform ${SCHEMA_LOCK};${READ_VERSION}
  if installed > ${SCHEMA_VERSION} and coalesce(oldest_served > ${SCHEMA_VERSION} or not intact, true) then
    raise exception 'The schema herald is at version %, newer than this script. Upgrade pgherald.', installed;
  elsif installed >= ${SCHEMA_VERSION} and intact then
    perform set_config('search_path', callers_path, true);
    return;
  end if;
${READ_GRANTS}

  if callers_timeout = '0' then
    perform set_config('lock_timeout', '${PATIENCE_MS}', true);
  end if;
  deadline := clock_timestamp() + current_setting('lock_timeout')::interval;
  -- This lock holds up no reader or writer. Autovacuum yields to it, but only after a wait longer than those below.
  for store in
    select oid from pg_class where relnamespace = to_regnamespace('herald') and relkind = 'r' and installed > 0
  loop
    execute format('lock table %s in share update exclusive mode', store);
  end loop;

  -- A try that cannot have a lock soon is undone, which lets the queue behind it pass, and is made again later.
  loop
    begin
      perform set_config('lock_timeout', wait_ms::text, true);
${migrations.map(step).join("")}
${functions.map(({ sql }) => execute(sql)).join("")}${execute(RECORD_VERSION)}      perform herald.settle_rights(grants);
      perform herald.reset_watch_rights();
      exit;
    exception when lock_not_available or deadlock_detected then
      if clock_timestamp() > deadline then
        raise exception 'pgherald: the schema herald is unchanged, because another transaction holds a lock that %',
          'the upgrade needs. Try again when long transactions that publish, read the log or dump it have ended.'
          using errcode = 'lock_not_available';
      end if;
    end;
    perform pg_sleep(2 * wait_ms / 1000.0);
    wait_ms := least(2 * wait_ms, ${MAX_LOCK_WAIT_MS});
  end loop;
  -- A table's writers may be waiting for this upgrade, so it waits for no table.
  perform herald.compile_watches(patience => '1 ms');
  perform set_config('lock_timeout', callers_timeout, true);
  perform set_config('search_path', callers_path, true);
end
$install$;
`;
}
