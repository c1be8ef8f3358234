-- Creates and removes the triggers of a watch, with the caller's rights.

-- The triggers that a watch needs: on its table, and on the partitions and heirs that Postgres does not copy them to.
-- The tables that its condition reads need some too.
-- Triggers fire in the order of their names, so these come before the table's own.
create or replace function herald.needed_triggers(watch herald.watch_definition, compiled boolean)
returns table (relation regclass, name name, moment text, level text, kind text)
language sql stable set search_path = pg_catalog, pg_temp as $$
  with reporting as (
    select oid, watch.prefix || case when oid = watch.root then '' else 'member_' end || ending as name, firing.*
    from pg_class,
      (select string_agg(op, ' or ') from unnest('{insert,update,delete}'::text[]) as op
        where op = any (watch.operations)) as listed (events),
      lateral (values
        ('rows', 'after ' || events, 'row', 'rows', events is not null and (oid = watch.root or not relispartition)),
        ('truncate', 'before truncate', 'statement', 'truncate', relkind <> 'f'),
        ('truncated', 'after truncate', 'statement', 'truncate', relkind = 'p')
      ) as firing (ending, moment, level, kind, needed)
    where oid = any (array(select herald.table_tree(watch.root))) and needed and (kind = 'rows' or kind = any (watch.operations))
  )
  select oid::regclass, name::name, moment, level, kind from reporting
  union all
  select oid::regclass, (name || '_log')::name, moment, level, 'log' from reporting
  where watch.durable and not compiled and ending <> 'truncated'
  union all
  select watch.root, (watch.prefix || 'log')::name, 'after truncate', 'statement', 'permit'
  where watch.durable and compiled
  union all
  select member, (watch.prefix || 'input_' || ending)::name, moment, level, 'input'
  from herald.input_members(watch) as members, unnest(members) as member,
    (values ('rows', 'after insert or update or delete', 'row'), ('truncate', 'after truncate', 'statement')) as firing (ending, moment, level)
  where compiled and (ending = 'truncate' or not exists (
    select from pg_inherits join pg_class on oid = inhrelid where inhrelid = member and relispartition and inhparent = any (members::oid[])
  ))
$$;

-- The triggers that a watch has. It takes in detached partitions where the caller may drop theirs, but not a restored
-- copy of the table, which has the same prefix.
create or replace function herald.present_triggers(watch herald.watch_definition) returns setof herald.watch_triggers
language sql stable set search_path = pg_catalog, pg_temp as $$
  select t.* from herald.watch_triggers as t
  where prefix = watch.prefix and not cloned
    and coalesce(herald.watched_table(watch.prefix, relation), watch.root) = watch.root
    and (relation = any (array(select herald.table_tree(watch.root)))
      or pg_has_role((select relowner from pg_class where oid = relation), 'usage'))
$$;

-- The watch's triggers that report changes, with the copies that Postgres makes on partitions.
create or replace function herald.reporting_triggers(watch herald.watch_definition) returns setof herald.watch_triggers
language plpgsql stable set search_path = pg_catalog, pg_temp set plan_cache_mode = force_generic_plan as $$
declare
  members regclass[] := array(select herald.table_tree(watch.root)) || herald.input_members(watch);
begin
  return query
  select * from herald.watch_triggers
  where relation = any (members::oid[]) and prefix = watch.prefix and name <> (prefix || 'log')::name;
end
$$;

-- Whether the watch has every trigger that it needs, enabled and, if it has rows, also for replicated writes.
create or replace function herald.has_triggers(watch herald.watch_definition) returns boolean
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  return not exists (
    select relation, name from herald.needed_triggers(watch, watch.function is not null)
    except
    -- pg_get_triggerdef sees the present catalog, whatever the age of the caller's snapshot.
    select relation, name from herald.present_triggers(watch) as t
    where strpos(pg_get_triggerdef(id), case when t.stored is null then '' else coalesce(watch.function, '') end) > 0
  ) and not exists (select from herald.reporting_triggers(watch) where not enabled or watch.rows and not always);
end
$$;

-- Whether the table has exactly this watch, whole and enabled. It takes no lock that a reader or writer waits for.
create or replace function herald.is_in_place(watch herald.watch_definition) returns boolean
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  stored herald.watch_definition := herald.find_watch(watch.root, watch.name);
  compiled boolean := stored.function is not null;
begin
  return herald.stored_watch(stored) - 'function' = herald.stored_watch(watch)
    and case when compiled then herald.is_compiled(stored) else herald.function_schema(watch.root) is null end
    and herald.has_triggers(stored);
end
$$;

-- Takes at once the strongest lock that putting this watch in place will need, since raising a lock later could
-- deadlock. Creating or replacing a trigger waits for writers. Only dropping one waits for readers too.
create or replace function herald.lock_for(watch herald.watch_definition) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
  -- Calls on one table take turns here, so that what this one finds below stays true.
  perform pg_advisory_xact_lock(hashtextextended('herald.watch', watch.root::oid::bigint));
  execute format('lock table %s in %s mode', watch.root, case
    when current_setting('transaction_isolation') not like 'read %' or exists (
      select relation, name from herald.present_triggers(watch)
      except select relation, name from herald.needed_triggers(watch, herald.function_schema(watch.root) is not null)
    ) then 'access exclusive' else 'share row exclusive'
  end);
end
$$;

-- A trigger whose function is in another schema names this, so that it goes when the schema herald is dropped.
create or replace function herald.is_installed() returns boolean
language sql immutable
return true;

-- Puts a watch in place of the one with its prefix. The caller has called herald.lock_for.
create or replace function herald.create_triggers(watch herald.watch_definition) returns void
language plpgsql set search_path = pg_catalog, pg_temp set client_min_messages = warning as $$
declare
  home regnamespace := herald.function_schema(watch.root);
  template text := herald.template(watch);
  stored jsonb;
  one record;
  earlier herald.watch_definition := herald.watch_with_prefix(watch.root, watch.prefix);
  -- Replacing a trigger undoes its owner's ENABLE ALWAYS.
  always_on herald.watch_triggers[] := array(select t from herald.reporting_triggers(watch) as t where always);
begin
  perform herald.ask(watch.root, watch.prefix, 'compare');
  -- A plain ENABLE TRIGGER undoes ENABLE ALWAYS, so a copy that was loaded since may have missed replicated writes.
  -- A watch has a table_name if it has rows and is from 0.2.0 or later, so an upgrade alone reloads nothing.
  if earlier.table_name is not null and exists (select from herald.reporting_triggers(earlier) where not always) then
    perform herald.send_reload(earlier);
  end if;
  for one in
    select relation, name from herald.present_triggers(watch)
    union
    -- Above READ COMMITTED, the snapshot may be older than the last watch. Its triggers have these names.
    select member, (watch.prefix || case when member = watch.root then '' else 'member_' end || ending)::name
    from herald.table_tree(watch.root) as member, unnest('{rows,rows_log,truncate,truncate_log,truncated,log}'::text[]) as ending
    where current_setting('transaction_isolation') not like 'read %'
    except select relation, name from herald.needed_triggers(watch, home is not null)
  loop
    execute format('drop trigger if exists %I on %s', one.name, one.relation);
  end loop;

  if home is not null then
    watch.function := herald.create_functions(watch, home);
  end if;
  stored := herald.stored_watch(watch);
  for one in
    select * from herald.needed_triggers(watch, home is not null) as needed
    -- A permit that stands is kept, so that compiling again takes no right to publish.
    where kind <> 'permit' or not exists (
      select from herald.watch_triggers as t
      where (t.relation, t.name, argument) = (needed.relation, needed.name, template) and enabled
        and function = 'herald.log_change'::regproc and current_setting('transaction_isolation') like 'read %'
    )
  loop
    execute format('create or replace trigger %I %s on %s for each %s %s', one.name, one.moment, one.relation, one.level,
      case
        when one.kind = 'permit' then format('when (false) execute function herald.log_change(%L)', template)
        when one.kind = 'log' then format('execute function herald.log_change(%L)', template)
        when home is null then format('execute function herald.%I(%L)', 'report_' || one.kind, stored)
        else format('%s execute function %s.%I(%L)',
          case when home <> 'herald'::regnamespace then 'when (herald.is_installed())' end, home, watch.function, stored)
      end);
  end loop;

  for one in
    select relation, name from herald.reporting_triggers(watch)
    where watch.rows or (relation, name) in (select relation, name from unnest(always_on))
  loop
    begin
      execute format('alter table %s enable always trigger %I', one.relation, one.name);
    exception when object_in_use then
      -- This transaction has deferred checks waiting on the table. herald.watches reports what is left to do.
      null;
    end;
  end loop;
  perform herald.ask(watch.root, watch.prefix, 'track');
exception when others then
  -- The handler makes this a subtransaction. The triggers thus have an xmin that no later ALTER TABLE shares.
  raise;
end
$$;

grant execute on function
  herald.needed_triggers, herald.present_triggers, herald.is_in_place, herald.lock_for, herald.is_installed,
  herald.create_triggers, herald.reporting_triggers, herald.has_triggers
to public;
