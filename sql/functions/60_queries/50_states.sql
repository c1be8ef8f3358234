-- Keeps each query's compiled state in step with its definition and with the catalog.

-- What a query depends on beyond its shape: whether its names could now mean something else, what its role may do, and
-- whether one of the tables of results has been emptied.
create or replace function herald.query_surroundings(state herald.query_states) returns text
language plpgsql stable set search_path = pg_catalog, pg_temp set plan_cache_mode = force_generic_plan as $$
begin
  return md5(concat_ws('/',
    pg_relation_filenode('herald.query_channels'), pg_relation_filenode('herald.query_rows'), pg_relation_filenode('herald.query_notes'),
    array(
      select other.oid from pg_class as one join pg_class as other using (relname)
      where one.oid = any (state.relations) and not one.relispartition and other.relpersistence <> 't' order by 1
    ),
    array(select other.oid from pg_proc as one join pg_proc as other using (proname) where one.oid = any (state.functions) order by 1),
    array(
      select concat(rolname, rolsuper, rolbypassrls, array(
        select pg_has_role(actor.oid, role, 'usage') from (
          select relowner from pg_class where oid = any (state.relations)
          union select state.role
          union select unnest(polroles) from pg_policy where polrelid = any (state.relations)
        ) as roles (role) where role <> 0 order by role
      ), array(select has_table_privilege(actor.oid, relation, 'select') from unnest(state.relations) as relation))
      from pg_roles as actor
      where oid = any (state.role || array(
        select relowner from pg_class where oid = any (state.relations) and relkind = 'v'
        union select proowner from pg_proc where oid = any (state.functions) and prosecdef
      ))
      order by oid
    )
  ));
end
$$;

-- Whether the state still serves, as far as the last comparison of shapes knows.
create or replace function herald.has_shape(state herald.query_states) returns boolean
language sql stable
return state.problem is null and exists (
  select from herald.shapes where source = 'query ' || state.template and shape is not null and not outdated
);

create or replace function herald.is_current(state herald.query_states) returns boolean
language sql stable set search_path = pg_catalog, pg_temp
return herald.has_shape(state) and state.surroundings = herald.query_surroundings(state);

-- The relations of a query's shape. The planner may have relied on any unique index, beside the primary keys.
create or replace function herald.shape_relations(state herald.query_states) returns oid[]
language sql stable set search_path = pg_catalog, pg_temp
return state.relations || state.tables
  || array(select indexrelid from pg_index where indrelid = any (state.relations) and indisunique and not indisprimary order by 1)
  || array(select typrelid from jsonb_to_recordset(state.columns) as c (type oid) join pg_type on oid = type where typrelid <> 0);

-- All that compiling a query has read in the catalog, and has not itself changed.
create or replace function herald.query_ground(state herald.query_states) returns text
language sql stable set search_path = pg_catalog, pg_temp as $$
  select shape || herald.query_surroundings(state)
  from herald.shape_of(herald.find_shape_parts(herald.shape_relations(state), state.functions, 'no trigger', true, null), null)
$$;

-- Has the keeper compile its query. This function is STABLE, so `ground` is read in a snapshot from before that.
create or replace function herald.compiled_state(kept herald.query_definitions, out state herald.query_states, out ground text)
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  keeper constant text := format('%I.%I', kept.home, kept.name);
  compiled jsonb;
begin
  execute format('select %s(herald.runs_as_owner(%L, ''jsonb'', $1))', keeper, keeper || '(boolean)')
  into compiled using herald.keeper_body(kept.definition);
  state := jsonb_populate_record(null::herald.query_states, compiled);
  ground := herald.query_ground(state);
end
$$;

-- Brings the state of a query up to date, and gives it. It gives null once the query is gone. With `raises`, a query
-- that does not compile raises. Otherwise the cause is stored.
--
-- The row lock waits for a turn that is under way, so the reload follows every message of the earlier state. With no
-- earlier state there is a reload too, because a crash may have taken one.
create or replace function herald.settle_state(name text, raises boolean) returns herald.query_states
language plpgsql set search_path = pg_catalog, pg_temp set quote_all_identifiers = off as $$
#variable_conflict use_variable
declare
  kept herald.query_definitions;
  state herald.query_states;
  compiled record;
  source text;
begin
  for pass in 1 .. 2 loop
    select * into kept from herald.query_definitions as d where d.name = name;
    select * into state from herald.query_states as s where s.name = name;
    perform herald.compare_shapes(array[state.template]) where state.id is not null;
    if kept.keeper = any (state.functions) and herald.is_current(state) then
      return state;
    elsif pass = 1 then
      perform pg_advisory_xact_lock(hashtextextended('herald.' || name, 0));
    end if;
  end loop;

  delete from herald.query_states as s where s.name = name returning * into state;
  source := 'query ' || coalesce(kept.template, state.template);
  if kept.name is null then
    perform herald.forget_shape(source);
    delete from herald.shapes as s where s.source = source;
    return null;
  elsif state.problem is null then
    perform herald.reload_template(kept.template);
  end if;

  begin
    -- DDL that commits between the compiling and the tracking would go unnoticed, so the catalog must have stood still.
    for attempt in 1 .. 5 loop
      compiled := herald.compiled_state(kept);
      state := compiled.state;
      state.functions := state.functions
        || array(select oid from pg_proc where starts_with(proname, name) and pronamespace = quote_ident(kept.home)::regnamespace);
      perform herald.track_shape(source, kept.template, herald.shape_relations(state), state.functions, '0_herald_query_');
      state.surroundings := herald.query_surroundings(state);
      exit when compiled.ground = herald.query_ground(compiled.state) and not exists (
        select from unnest(state.tables) as member where not exists (
          select from pg_trigger where tgrelid = member and tgname ~ '^0_herald_query_[0-9a-f]+$' and tgenabled = 'A'
        )
      );
      if attempt = 5 then
        raise exception 'The tables of the query keep changing. Try again.' using errcode = 'lock_not_available';
      end if;
    end loop;
  exception when assert_failure or others then
    if raises or sqlstate in ('55P03', '40001', '40P01') then
      raise;
    end if;
    state := null;
    state.problem := case when left(sqlstate, 2) in ('0A', '3F', '42', '55') then sqlerrm else 'Compiling failed with SQLSTATE ' || sqlstate end;
  end;

  insert into herald.query_states (
    name, template, problem, home, role, tables, sources, relations, functions, checked_runs, surroundings, every,
    is_ordered, order_columns, columns, value_types, routes, prepared
  ) values (
    name, kept.template, state.problem, state.home, state.role, state.tables, state.sources, state.relations, state.functions,
    state.checked_runs, state.surroundings, state.every, state.is_ordered, state.order_columns, state.columns, state.value_types,
    state.routes, array(select transaction::text from pg_prepared_xacts where database = current_database())
  ) returning * into state;
  return state;
end
$$;

-- For herald.watch_query and herald.unwatch_query: settles the state, and gives the tables that some query still reads.
create or replace function herald.settle_query(name text) returns oid[]
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform herald.settle_state(name, true);
  return array(select distinct unnest(tables) from herald.query_states);
end
$$;

-- For the worker. It waits for no lock for long, since writers would queue behind it.
create or replace function herald.refresh_query(name text) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp set lock_timeout = '50ms' as $$
declare
  stale text;
begin
  perform herald.settle_state(name, false);
exception when lock_not_available or deadlock_detected or query_canceled then
  -- The copies must not stay live meanwhile.
  for stale in
    update herald.shapes set outdated = true, changed_at = clock_timestamp()
    where source in (
      select source from herald.shapes join herald.query_states as s using (template)
      where source = 'query ' || template and s.name = refresh_query.name and not outdated and not herald.is_current(s)
      for update of shapes skip locked
    )
    returning template
  loop
    perform herald.reload_template(stale);
  end loop;
end
$$;
