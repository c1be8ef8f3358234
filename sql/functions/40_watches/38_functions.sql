-- Creates and removes the functions of a watch, with the caller's rights.
--
-- A compiled function is SECURITY DEFINER and belongs to the table's owner. So who writes never matters, and users'
-- code (a cast, a condition) runs with no rights but the owner's own.

-- The schema for the table's compiled functions: herald, or else the table's own. Null if neither will take them.
create or replace function herald.function_schema(root regclass) returns regnamespace
language sql stable set search_path = pg_catalog, pg_temp as $$
  select candidate
  from pg_class, unnest(array['herald'::regnamespace, relnamespace::regnamespace]) as candidate
  where oid = root and has_schema_privilege(candidate, 'create')
    and (has_schema_privilege(relowner, candidate, 'create') or (select rolsuper from pg_roles where rolname = current_user))
  order by candidate <> 'herald'::regnamespace
  limit 1
$$;

create or replace function herald.schema_owner() returns regrole
language sql stable set search_path = pg_catalog, pg_temp as $$
  select relowner::regrole from pg_class where oid = 'herald.migrations'::regclass
$$;

-- Every function that herald.watch has written. `reader` is the one that reads its rows, if the watch has rows.
create or replace view herald.watch_functions as
select
  reporter.oid::regprocedure as reporter,
  (
    select oid::regprocedure from pg_proc
    where proname = (reporter.proname || '_rows')::name and pronamespace = reporter.pronamespace
      and proowner = reporter.proowner
      and array(select unnest(proargtypes))::regtype[] = '{regclass,text,text,integer,integer}'
  ) as reader,
  reporter.proowner::regrole as owner,
  exists (
    select from pg_depend join pg_trigger on pg_trigger.oid = objid
    where refclassid = 'pg_proc'::regclass and refobjid = reporter.oid and classid = 'pg_trigger'::regclass
      and tgname !~ '^0_herald_[0-9a-f]+_input_'
  ) as used
from pg_proc as reporter
where proname ~ '^watch_.*_[0-9a-f]{12}$' and prorettype = 'trigger'::regtype
  and strpos(prosrc, '-- Written by herald.watch.') > 0;

-- Drops a watch's functions, with any triggers that remain on its condition's tables, if the watch has no more use for
-- them and the caller may. It tells whether it did.
create or replace function herald.drop_if_unused(function oid) returns boolean
language plpgsql set search_path = pg_catalog, pg_temp set lock_timeout = '100ms' set client_min_messages = warning as $$
declare
  functions text := (select concat_ws(', ', reporter, reader) from herald.watch_functions where reporter = function and not used);
begin
  if functions is not null then
    execute format('drop function %s %s', functions, (
      select 'cascade' from pg_trigger where tgfoid = function and tgname ~ '^0_herald_[0-9a-f]+_input_' limit 1
    ));
  end if;
  return functions is not null;
exception when others then
  -- The function is another role's, or another session is dropping it.
  return false;
end
$$;

-- Drops the compiled functions that no watch uses, as far as the caller may, and counts them. DROP TABLE leaves
-- them behind, since Postgres has no way for a function to go with a table.
create or replace function herald.drop_unused_functions() returns integer
language sql set search_path = pg_catalog, pg_temp set jit = off as $$
  select count(*)::integer from unnest(array(select reporter from herald.watch_functions where not used)) as reporter
  where herald.drop_if_unused(reporter)
$$;

-- Creates one function for the table's owner, that nobody else may execute.
create or replace function herald.create_function(signature text, clauses text, body text, owner regrole) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  grantee text;
begin
  execute format('create or replace function %s %s language plpgsql security definer as %L', signature, clauses, body);
  execute format('alter function %s owner to %s', signature, owner);
  execute format('revoke all on function %s from public', signature);
  -- The caller's default privileges are meant for its application's functions.
  for grantee in
    select acl.grantee::regrole::text from pg_proc, aclexplode(proacl) as acl
    where oid = signature::regprocedure and acl.grantee <> proowner
  loop
    execute format('revoke all on function %s from %s cascade', signature, grantee);
  end loop;
end
$$;

-- Creates the watch's functions, and gives the name of the one for its triggers. The name ends in a digest of all
-- that they hold, so a function that a trigger uses is never changed under it.
create or replace function herald.create_functions(watch herald.watch_definition, home regnamespace) returns name
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  body text := herald.trigger_body(watch);
  owner regrole := (select relowner from pg_class where oid = watch.root);
  function name := format('watch_%s_%s',
    left(regexp_replace(lower((parse_ident(watch.root::text))[2] collate "C"), '[^a-z0-9]+', '_', 'g'), 32),
    left(encode(sha256(convert_to(concat(herald.stored_watch(watch), body, owner::oid), getdatabaseencoding())), 'hex'), 12));
  reader text := format('%s.%I(regclass, text, text, integer, integer)', home, function || '_rows');
begin
  perform herald.create_function(
    format('%s.%I()', home, function), 'returns trigger ' || herald.trigger_settings(watch), body, owner
  );
  if watch.rows then
    perform herald.create_function(reader, 'returns text[] set search_path = pg_catalog, pg_temp',
      format('begin return herald.read_page(%L, $1, $2, $3, $4, $5); end', herald.stored_watch(watch)), owner);
    execute format('grant execute on function %s to %s', reader, herald.schema_owner());
  end if;
  return function;
end
$$;

-- Whether the watch's functions are what compiling it now would give.
create or replace function herald.is_compiled(watch herald.watch_definition) returns boolean
language sql stable set search_path = pg_catalog, pg_temp set plan_cache_mode = force_generic_plan set jit = off as $$
  select exists (
    select from herald.watch_functions join pg_proc on pg_proc.oid = reporter
    where reporter = (
        select function from herald.watch_triggers where relation = watch.root and on_root and prefix = watch.prefix limit 1
      )
      and proowner = (select relowner from pg_class where oid = watch.root) and prosecdef
      and not has_function_privilege('public', reporter, 'execute')
      and (not watch.rows
        or has_function_privilege(herald.schema_owner(), reader, 'execute')
          and not has_function_privilege('public', reader, 'execute'))
      -- No function can be written for a condition that has lost a column.
      and prosrc = case when array_position(herald.current_names(watch, watch.condition_columns), null) is null
        then herald.trigger_body(watch) end
  )
$$;

-- Gives PUBLIC what the triggers need beyond reading, and takes the compiled functions from it, as far as the caller
-- may. A restore without privileges undoes both.
create or replace function herald.reset_watch_rights() returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  functions text;
begin
  grant insert (root, channel, payload) on herald.watch_outbox to public;
  grant select, insert (root, prefix, request) on herald.watch_requests to public;
  grant select, insert (prefix, member), delete on herald.own_covered_partitions to public;
  for functions in select concat_ws(', ', reporter, reader) from herald.watch_functions where pg_has_role(owner, 'usage') loop
    execute format('revoke all on function %s from public', functions);
  end loop;
end
$$;

revoke execute on function herald.reset_watch_rights from public;
grant execute on function
  herald.function_schema, herald.schema_owner, herald.drop_if_unused, herald.drop_unused_functions,
  herald.create_function, herald.create_functions, herald.is_compiled
to public;
