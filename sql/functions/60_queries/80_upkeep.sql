-- What the worker does about once a second, so that nothing of a query's stays behind or grows without end.

-- Closes the channels that nobody has loaded lately. Near the limit that is a minute, so that channels which were
-- opened and left make room for those that are in use.
create or replace function herald.close_idle_channels(state herald.query_states, limits herald.settings) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  idle interval := case
    when exists (select from herald.query_channels where state_id = state.id offset limits.query_max_channels * 0.9)
    then least(limits.query_idle, '1 minute') else limits.query_idle
  end;
  ids bigint[] := array(select id from herald.query_channels where state_id = state.id and used_at < now() - idle order by used_at limit 100);
begin
  if ids <> '{}' then
    perform from herald.query_states where id = state.id for update skip locked;
    perform herald.close_channels(state, ids) where found;
  end if;
end
$$;

-- Removes the notes that every query has taken in, and the results of states that are gone.
create or replace function herald.sweep_queries() returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
  delete from herald.query_notes where ctid = any (array(
    select ctid from herald.query_notes as n
    -- A note that can be seen though its writer cannot was restored from another cluster.
    where not pg_visible_in_snapshot(writer, pg_current_snapshot()) and writer is distinct from pg_current_xact_id_if_assigned()
      or not exists (select from herald.query_states as s where relation = any (s.tables) and not pg_visible_in_snapshot(writer, s.snapshot))
    limit 50000 for update skip locked
  ));
  with gone as (
    delete from herald.query_channels where id in (
      select id from herald.query_channels where state_id not in (select id from herald.query_states) limit 100 for update skip locked
    ) returning id
  )
  delete from herald.query_rows where channel_id = any (array(select id from gone));
end
$$;

create or replace function herald.drop_note_functions() returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  function regprocedure;
begin
  for function in
    select oid from pg_proc
    where proname ~ '^note_[0-9a-f]{16}$' and pronamespace = 'herald'::regnamespace
      and not exists (select from pg_depend where (refclassid, refobjid) = ('pg_proc'::regclass, pg_proc.oid))
  loop
    exit when not pg_try_advisory_xact_lock(1751478881, 14);
    execute format('drop function %s', function);
  end loop;
exception when dependent_objects_still_exist then
  null;
end
$$;

-- Tidies up, and gives the names of the queries that herald.refresh_query has work for.
create or replace function herald.tend_queries(out outdated json)
language plpgsql security definer set search_path = pg_catalog, pg_temp set lock_timeout = '100ms' set jit = off as $$
declare
  limits herald.settings := (select s from herald.settings as s);
  state herald.query_states;
  still_prepared text[] := array(select transaction::text from pg_prepared_xacts);
begin
  for state in select * from herald.query_states where problem is null loop
    perform herald.close_idle_channels(state, limits);
    if not state.prepared <@ still_prepared then
      insert into herald.query_notes (relation) select unnest(state.tables[:1]);
      update herald.query_states set prepared = array(select unnest(prepared) intersect select unnest(still_prepared)) where id = state.id;
    end if;
    -- With no channel there is nothing to read. One that is just being opened learns of this by `batch`.
    update herald.query_states set snapshot = pg_current_snapshot(), batch = batch + 1
    where id = (
      select id from herald.query_states as s
      where id = state.id and not exists (select from herald.query_channels where state_id = s.id)
        and exists (select from herald.new_notes(s.tables, s.snapshot))
      for update skip locked
    );
  end loop;
  perform herald.sweep_queries(), herald.drop_note_functions();

  select coalesce(json_agg(name), '[]') into outdated
  from herald.query_definitions as d full join herald.query_states as s using (name)
  where d.keeper is null or s.id is null or case
    when s.problem is not null then s.compiled_at < now() - interval '10 seconds'
    else d.keeper <> all (s.functions) or not herald.is_current(s)
  end;
end
$$;

-- For a reader of the log as it starts: marks its session as one that can be the worker, and says whether one is needed.
create or replace function herald.offer_query_work() returns boolean
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform pg_advisory_lock_shared(1751478881, 13);
  return exists (select from herald.query_definitions) or exists (select from herald.query_states);
end
$$;

-- For herald.prune, which released readers call too. If only those are left, nothing keeps the copies up to date.
create or replace function herald.close_unserved_channels() returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  state herald.query_states;
begin
  if exists (select from herald.query_channels) and not herald.has_query_reader() then
    for state in select * from herald.query_states for update skip locked loop
      perform herald.close_channels(state, array(select id from herald.query_channels where state_id = state.id));
    end loop;
  end if;
end
$$;
