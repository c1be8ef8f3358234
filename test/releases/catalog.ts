// Describes the schema `herald` from Postgres' catalog, one object a line, so that two databases can be compared.
import type { Database } from "../support/database.ts";

/** Rights are sorted, because the order of grants leaves its mark on an ACL and means nothing. */
const rights = (acl: string, kind: string, owner: string): string =>
  `array(select item::text from unnest(coalesce(${acl}, acldefault(${kind}, ${owner}))) item order by 1)`;

const OBJECTS = `
  with relations as (select * from pg_class where relnamespace = 'herald'::regnamespace)
  select concat('schema ', ${rights("nspacl", "'n'", "nspowner")}) as line from pg_namespace where nspname = 'herald'
  union all
  select concat_ws(' ', 'relation', relname, relkind, relpersistence, relrowsecurity, relreplident,
    array(select unnest(reloptions) order by 1), ${rights("relacl", `(case relkind when 'S' then 's' else 'r' end)::"char"`, "relowner")},
    obj_description(oid, 'pg_class'), pg_get_indexdef(oid), pg_get_viewdef(oid))
  from relations
  union all
  select concat_ws(' ', 'column', relname, rank() over (partition by relname order by attnum), attname,
    format_type(atttypid, atttypmod), attcollation::regcollation, attnotnull, attidentity, attgenerated, attacl,
    pg_get_expr(adbin, adrelid))
  from relations
  join pg_attribute on attrelid = relations.oid and attnum > 0 and not attisdropped
  left join pg_attrdef on (adrelid, adnum) = (attrelid, attnum)
  union all
  select concat_ws(' ', 'constraint', conrelid::regclass, conname, pg_get_constraintdef(oid))
  from pg_constraint where connamespace = 'herald'::regnamespace
  union all
  select concat_ws(' ', 'trigger', tgenabled, pg_get_triggerdef(oid))
  from pg_trigger where tgrelid in (select oid from relations) and not tgisinternal
  union all
  select concat_ws(' ', 'policy', tablename, policyname, cmd, roles, qual, with_check)
  from pg_policies where schemaname = 'herald'
  union all
  select concat_ws(' ', 'type', typname, typtype) from pg_type where typnamespace = 'herald'::regnamespace
  union all
  select concat_ws(' ', 'function', oid::regprocedure, ${rights("proacl", "'f'", "proowner")},
    obj_description(oid, 'pg_proc'), md5(case when prokind <> 'a' then pg_get_functiondef(oid) end))
  from pg_proc where pronamespace = 'herald'::regnamespace
  order by 1`;

/** Every object with its whole definition and its rights. */
export async function schemaObjects(db: Database): Promise<string[]> {
  return (await db.query(OBJECTS)).map(({ line }) => line);
}

/**
 * Each way to call a function, once for every number of arguments that its defaults allow, and each column of a
 * result, table or view. A function that gains an argument with a default keeps all of its lines.
 */
const USES = `
  with arguments as (
    select p.oid, place, coalesce(mode, 'i') as mode, concat_ws(' ', nullif(name, ''), format_type(type, null)) as text
    from pg_proc p,
      unnest(coalesce(proallargtypes, proargtypes::oid[]), proargmodes, proargnames)
        with ordinality as argument (type, mode, name, place)
    where pronamespace = 'herald'::regnamespace
  )
  select proname as name, format('%s(%s) returns %s', proname, array_to_string(array(
    select text from arguments a where a.oid = p.oid and mode in ('i', 'b', 'v') order by place limit given
  ), ', '), format_type(prorettype, null)) as line
  from pg_proc p, generate_series(pronargs - pronargdefaults, pronargs::integer) given
  where pronamespace = 'herald'::regnamespace
  union all
  select proname, format('%s gives %s', proname, text)
  from arguments join pg_proc using (oid) where mode in ('o', 'b', 't')
  union all
  select relname, format('%s.%s %s', relname, attname, format_type(atttypid, atttypmod))
  from pg_class join pg_attribute on attrelid = pg_class.oid and attnum > 0 and not attisdropped
  where relnamespace = 'herald'::regnamespace and relkind in ('r', 'v')`;

export async function schemaUses(db: Database): Promise<{ name: string; line: string }[]> {
  return (await db.query(USES)) as { name: string; line: string }[];
}
