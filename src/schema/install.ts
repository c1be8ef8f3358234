// Adds the schema `herald` to a database, and removes it.
import { HeraldError, messageOf, toHeraldError } from "../core/errors.ts";
import type { Query } from "../drivers/sql-driver.ts";
import { type Target, toSqlDriver } from "../drivers/target.ts";
import { installScript, SCHEMA_LOCK } from "./script.ts";
import { type InstalledSchema, readSchema, refuseNewer } from "./version.ts";
import { compileWatches, DROP_SCHEMA } from "./watch-functions.ts";

// Whoever waited for the lock must see what its holder committed, whatever the database's default is.
const READ_COMMITTED = "set transaction isolation level read committed;";

const REFUSE_LOSS = `
do $$
declare
  store regclass;
  held boolean;
  dependent text;
begin
  set local quote_all_identifiers = off;
  for store in
    select oid from pg_class
    where relnamespace = to_regnamespace('herald') and relname in ('pending', 'log', 'dead_letters')
    order by oid
  loop
    -- The lock keeps a message from being committed between this look and the drop.
    execute format('lock table %s', store);
    execute format('select exists (select from %s)', store) into held;
    if held then
      raise exception '% still holds messages. Use --force to drop them.', store
        using errcode = 'dependent_objects_still_exist';
    end if;
  end loop;

  select pg_describe_object(d.classid, d.objid, d.objsubid) into dependent
  from pg_depend ours
  join pg_depend d on (d.refclassid, d.refobjid) = (ours.classid, ours.objid)
  where ours.refclassid = 'pg_namespace'::regclass and ours.refobjid = to_regnamespace('herald')
    and d.deptype = 'n' and d.classid <> 'pg_trigger'::regclass
    and (pg_identify_object_as_address(d.classid, d.objid, d.objsubid)).object_names[1] !~ '^herald($|\\.)';
  if found then
    raise exception '% depends on it. Drop that first, or use --force to drop both.', dependent
      using errcode = 'dependent_objects_still_exist';
  end if;
end
$$;`;

/**
 * Adds the schema `herald`, brings it up to date, or repairs emptied tables. It is safe to call at every start and
 * from several processes at once, and needs no superuser.
 *
 * Fails with `CONNECTION_FAILED`, with `FORBIDDEN` if the role may not create the schema, and with
 * `UNSUPPORTED` if the schema no longer serves this code or the server cannot take it. An upgrade that cannot have
 * its locks in time changes nothing, and fails with `CONNECTION_FAILED`.
 */
export async function install(target?: Target): Promise<void> {
  await changeSchema(target, "install", async (query, { state, version }) => {
    if (state === "ready") return;
    if (state === "old" && version === 8) await sequenceBacklog(query);
    await query(`${READ_COMMITTED}\n${installScript()}`);
    await compileWatches(query, READ_COMMITTED);
  });
}

/** Migration 9 holds up writers while it copies herald.pending, so a backlog is first moved out with no such lock. */
async function sequenceBacklog(query: Query): Promise<void> {
  for (let more = true; more; ) {
    const [step] = await query<{ more: boolean }>(`${READ_COMMITTED} select more from herald.maintain()`);
    more = !!step?.more;
  }
}

/**
 * Removes the schema and every watch's triggers, and tells whether there was one. Without `force` it fails with
 * `FORBIDDEN` rather than drop stored messages, dead letters, or objects of the user's that depend on it.
 */
export function uninstall(target?: Target, { force = false }: { force?: boolean } = {}): Promise<boolean> {
  return changeSchema(target, "uninstall", async (query, { state }) => {
    if (state === "missing") return false;
    await query(`${READ_COMMITTED} select ${SCHEMA_LOCK}; ${force ? "" : REFUSE_LOSS} ${DROP_SCHEMA}`);
    return true;
  });
}

async function changeSchema<Result>(
  target: Target,
  verb: string,
  change: (query: Query, schema: InstalledSchema) => Promise<Result>,
): Promise<Result> {
  const driver = toSqlDriver(target);
  const what = `Could not ${verb} the schema herald`;
  try {
    const schema = await readSchema(driver.query).catch((error: unknown) => {
      throw toHeraldError(error, "CONNECTION_FAILED", what);
    });
    refuseNewer(schema);
    return await change(driver.query, schema).catch((error: unknown) => {
      throw explain(error, what);
    });
  } finally {
    await driver.close();
  }
}

function explain(cause: unknown, what: string): HeraldError {
  const { code, severity } = cause as { code?: string; severity?: string };
  if (code === "42501") {
    const fix = "Use the role that owns the schema or, for a first install, one with CREATE on the database.";
    return new HeraldError("FORBIDDEN", `${what}: ${messageOf(cause)}. ${fix}`, { cause });
  }
  if (code === "55P03") return toHeraldError(cause, "CONNECTION_FAILED", what);
  if (code === "2BP01") return toHeraldError(cause, "FORBIDDEN", what);
  return toHeraldError(cause, severity === "ERROR" ? "UNSUPPORTED" : "CONNECTION_FAILED", what);
}
