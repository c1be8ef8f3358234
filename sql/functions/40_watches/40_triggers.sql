-- Creates and removes the functions and triggers of a watch, with the caller's rights.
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
  exists (select from pg_trigger where tgfoid = reporter.oid) as used
from pg_proc as reporter
where proname ~ '^watch_.*_[0-9a-f]{12}$' and prorettype = 'trigger'::regtype
  and strpos(prosrc, '-- Written by herald.watch.') > 0;

-- Drops the compiled functions that no trigger uses, as far as the caller may, and counts them. DROP TABLE leaves
-- them behind, since Postgres has no way for a function to go with a table.
create or replace function herald.drop_unused_functions() returns integer
language plpgsql set search_path = pg_catalog, pg_temp set lock_timeout = '100ms' as $$
declare
  unused record;
  dropped integer := 0;
begin
  for unused in select * from herald.watch_functions where not used loop
    begin
      execute 'drop function ' || concat_ws(', ', unused.reporter, unused.reader);
      dropped := dropped + 1;
    exception when others then
      -- The function is another role's, or another session is dropping it.
      null;
    end;
  end loop;
  return dropped;
end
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
create or replace function herald.create_functions(watch jsonb, root regclass, home regnamespace) returns name
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  body text := herald.trigger_body(watch, root);
  owner regrole := (select relowner from pg_class where oid = root);
  function name := format('watch_%s_%s',
    left(regexp_replace(lower((parse_ident(root::text))[2] collate "C"), '[^a-z0-9]+', '_', 'g'), 32),
    left(encode(sha256(convert_to(concat(watch, body, owner::oid), getdatabaseencoding())), 'hex'), 12));
  reader text := format('%s.%I(regclass, text, text, integer, integer)', home, function || '_rows');
begin
  perform herald.create_function(
    format('%s.%I()', home, function), 'returns trigger ' || herald.trigger_settings(watch, root), body, owner
  );
  if watch @> '{"rows": true}' then
    perform herald.create_function(reader, 'returns text[] set search_path = pg_catalog, pg_temp',
      format('begin return herald.read_page(%L, $1, $2, $3, $4, $5); end', watch), owner);
    execute format('grant execute on function %s to %s', reader, herald.schema_owner());
  end if;
  return function;
end
$$;

-- Whether the watch's functions are what compiling it now would give.
create or replace function herald.is_compiled(watch jsonb, root regclass) returns boolean
language sql stable set search_path = pg_catalog, pg_temp set jit = off as $$
  select exists (
    select from herald.watch_triggers as t
    join pg_proc on pg_proc.oid = t.function
    join herald.watch_functions on reporter = t.function
    where relation = root and on_root and prefix = is_compiled.watch ->> 'prefix'
      and proowner = (select relowner from pg_class where oid = root) and prosecdef
      and not has_function_privilege('public', reporter, 'execute')
      and (not is_compiled.watch @> '{"rows": true}'
        or has_function_privilege(herald.schema_owner(), reader, 'execute')
          and not has_function_privilege('public', reader, 'execute'))
      -- No function can be written for a condition that has lost a column.
      and prosrc = case when array_position(herald.current_names(is_compiled.watch, root, 'conditionColumns'), null) is null
        then herald.trigger_body(is_compiled.watch, root) end
  )
$$;

-- The triggers that a watch needs: on its table, and on the partitions and heirs that Postgres does not copy them to.
-- Triggers fire in the order of their names, so these come before the table's own.
create or replace function herald.needed_triggers(watch jsonb, root regclass, compiled boolean)
returns table (relation regclass, name name, moment text, level text, kind text)
language sql stable set search_path = pg_catalog, pg_temp as $$
  with reporting as (
    select oid, (watch ->> 'prefix') || case when oid = root then '' else 'member_' end || ending as name, firing.*
    from pg_class,
      (select string_agg(op, ' or ') from unnest('{insert,update,delete}'::text[]) as op
        where jsonb_exists(watch -> 'operations', op)) as listed (events),
      lateral (values
        ('rows', 'after ' || events, 'row', 'rows', events is not null and (oid = root or not relispartition)),
        ('truncate', 'before truncate', 'statement', 'truncate', relkind <> 'f'),
        ('truncated', 'after truncate', 'statement', 'truncate', relkind = 'p')
      ) as firing (ending, moment, level, kind, needed)
    where oid in (select herald.family(root)) and needed and (kind = 'rows' or jsonb_exists(watch -> 'operations', kind))
  )
  select oid::regclass, name::name, moment, level, kind from reporting
  union all
  select oid::regclass, (name || '_log')::name, moment, level, 'log' from reporting
  where watch @> '{"durable": true}' and not compiled and ending <> 'truncated'
  union all
  select root, ((watch ->> 'prefix') || 'log')::name, 'after truncate', 'statement', 'proof'
  where watch @> '{"durable": true}' and compiled
$$;

-- The triggers that a watch has. It takes in detached partitions where the caller may drop theirs, but not a restored
-- copy of the table, which has the same prefix.
create or replace function herald.present_triggers(watch jsonb, root regclass) returns setof herald.watch_triggers
language sql stable set search_path = pg_catalog, pg_temp as $$
  select t.* from herald.watch_triggers as t
  where prefix = present_triggers.watch ->> 'prefix' and not cloned
    and coalesce(herald.watched_table(present_triggers.watch, relation), root) = root
    and (relation in (select herald.family(root))
      or pg_has_role((select relowner from pg_class where oid = relation), 'usage'))
$$;

-- The table's watch of this name, or null.
create or replace function herald.find_watch(root regclass, name text) returns jsonb
language sql stable set search_path = pg_catalog, pg_temp as $$
  select watch || jsonb_build_object('prefix', prefix) from herald.watch_triggers
  where relation = root and on_root and watch ->> 'name' is not distinct from find_watch.name and watch is not null
  limit 1
$$;

-- Whether the table has exactly this watch, whole and enabled. It takes no lock that a reader or writer waits for.
create or replace function herald.is_in_place(watch jsonb, root regclass) returns boolean
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  stored jsonb := herald.find_watch(root, watch ->> 'name');
  compiled boolean := jsonb_exists(stored, 'function');
begin
  return coalesce(stored - 'function' = watch, false)
    and case when compiled then herald.is_compiled(stored, root) else herald.function_schema(root) is null end
    and not exists (
      select relation, name from herald.needed_triggers(watch, root, compiled)
      except
      -- pg_get_triggerdef sees the present catalog, whatever the age of the caller's snapshot.
      select relation, name from herald.present_triggers(stored, root) as t
      where strpos(pg_get_triggerdef(id), case when t.watch is null then '' else coalesce(stored ->> 'function', '') end) > 0
    )
    and not exists (
      select from herald.watch_triggers
      where prefix = stored ->> 'prefix' and not enabled and relation in (select herald.family(root))
    );
end
$$;

-- Takes at once the strongest lock that putting this watch in place will need, since raising a lock later could
-- deadlock. Creating or replacing a trigger waits for writers. Only dropping one waits for readers too.
create or replace function herald.lock_for(watch jsonb, root regclass) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
  -- Calls on one table take turns here, so that what this one finds below stays true.
  perform pg_advisory_xact_lock(hashtextextended('herald.watch', root::oid::bigint));
  execute format('lock table %s in %s mode', root, case
    when current_setting('transaction_isolation') not like 'read %' or exists (
      select relation, name from herald.present_triggers(watch, root)
      except select relation, name from herald.needed_triggers(watch, root, herald.function_schema(root) is not null)
    ) then 'access exclusive' else 'share row exclusive'
  end);
end
$$;

-- A trigger whose function is in another schema names this, so that it goes when the schema herald is dropped.
create or replace function herald.is_installed() returns boolean
language sql immutable
return true;

-- Puts a watch in place of the one with its prefix. The caller has called herald.lock_for.
create or replace function herald.create_triggers(watch jsonb, root regclass) returns void
language plpgsql set search_path = pg_catalog, pg_temp set client_min_messages = warning as $$
declare
  home regnamespace := herald.function_schema(root);
  template text := herald.template(watch);
  one record;
begin
  for one in
    select relation, name from herald.present_triggers(watch, root)
    union
    -- Above READ COMMITTED, the snapshot may be older than the last watch. Its triggers have these names.
    select member, ((watch ->> 'prefix') || case when member = root then '' else 'member_' end || ending)::name
    from herald.family(root) as member, unnest('{rows,rows_log,truncate,truncate_log,truncated,log}'::text[]) as ending
    where current_setting('transaction_isolation') not like 'read %'
    except select relation, name from herald.needed_triggers(watch, root, home is not null)
  loop
    execute format('drop trigger if exists %I on %s', one.name, one.relation);
  end loop;

  if home is not null then
    watch := watch || jsonb_build_object('function', herald.create_functions(watch, root, home));
  end if;
  for one in
    select * from herald.needed_triggers(watch, root, home is not null) as needed
    -- A proof that stands is kept, so that compiling again takes no right to publish.
    where kind <> 'proof' or not exists (
      select from herald.watch_triggers as t
      where (t.relation, t.name, argument) = (needed.relation, needed.name, template) and enabled
        and function = 'herald.log_change'::regproc and current_setting('transaction_isolation') like 'read %'
    )
  loop
    execute format('create or replace trigger %I %s on %s for each %s %s', one.name, one.moment, one.relation, one.level,
      case
        when one.kind = 'proof' then format('when (false) execute function herald.log_change(%L)', template)
        when one.kind = 'log' then format('execute function herald.log_change(%L)', template)
        when home is null then format('execute function herald.%I(%L)', 'report_' || one.kind, watch)
        else format('%s execute function %s.%I(%L)',
          case when home <> 'herald'::regnamespace then 'when (herald.is_installed())' end, home, watch ->> 'function', watch)
      end);
  end loop;
end
$$;

-- Gives PUBLIC what the triggers need beyond reading, and takes the compiled functions from it, as far as the caller
-- may. A restore without privileges undoes both.
create or replace function herald.reset_watch_rights() returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  functions text;
begin
  grant insert (root, channel, payload) on herald.watch_outbox to public;
  grant select, insert (prefix, member), delete on herald.own_covered_partitions to public;
  for functions in select concat_ws(', ', reporter, reader) from herald.watch_functions where pg_has_role(owner, 'usage') loop
    execute format('revoke all on function %s from public', functions);
  end loop;
end
$$;

revoke execute on function herald.reset_watch_rights from public;
grant execute on function
  herald.function_schema, herald.schema_owner, herald.drop_unused_functions, herald.create_function,
  herald.create_functions, herald.is_compiled, herald.needed_triggers, herald.present_triggers, herald.find_watch,
  herald.is_in_place, herald.lock_for, herald.is_installed, herald.create_triggers
to public;
