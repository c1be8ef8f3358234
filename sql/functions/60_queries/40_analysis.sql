-- Asks Postgres what a query is: its values, its columns, what it reads and how it is planned.
--
-- That takes a view and a function that exist only for the purpose, and planning can run users' code. So
-- herald.compile_query rolls back all that is done here, and keeps only the answer.

-- Runs a statement that holds a user's SQL, under that query's search path.
create or replace function herald.execute_on_path(statement text, path text) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
  perform set_config('search_path', path, true);
  execute statement;
end
$$;

-- The type of each of the channel's values, as Postgres infers it. One that the query does not use is text.
create or replace function herald.value_types(sql text, value_count integer, path text) returns text[]
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  used integer[] := array(select substr(token, 2)::integer from herald.sql_tokens(sql) where kind = 'value');
  types text[];
begin
  perform herald.execute_on_path(format(E'prepare herald_probe (%s) as select from (\n%s\n) as q', (
    select string_agg(case when n = any (used) then 'unknown' else 'text' end, ', ' order by n)
    from generate_series(1, value_count + 1) as n
  ), sql), path);
  types := array(
    select format_type(type, -1) from pg_prepared_statements, unnest(parameter_types) with ordinality as t (type, n)
    where name = 'herald_probe' and n <= value_count order by n
  );
  deallocate herald_probe;
  return types;
exception when feature_not_supported then
  if exists (select from herald.sql_tokens(sql) where lower(token) in ('insert', 'update', 'delete', 'merge')) then
    perform herald.refuse_query('A live query only reads. Leave out INSERT, UPDATE, DELETE and MERGE.');
  end if;
  raise;
end
$$;

-- Makes the function that plans a statement as the query's role: generically, with nested loops, and with every
-- partition. The statement has 200 parameters, because before PostgreSQL 17 a plan names its own from $0 up.
create or replace function herald.create_explainer(home name, name text, role name, path text) returns void
language sql set search_path = pg_catalog, pg_temp as $$
  select herald.create_query_function(home, name || '_plan(text)',
    format('returns jsonb set search_path = %s set row_security = on set quote_all_identifiers = off '
      'set plan_cache_mode = force_generic_plan set enable_nestloop = on set enable_hashjoin = off set enable_mergejoin = off '
      'set enable_memoize = off set enable_partition_pruning = off set constraint_exclusion = off '
      'set enable_partitionwise_join = off set enable_partitionwise_aggregate = off set max_parallel_workers_per_gather = 0', path),
    $body$
declare
  plan json;
begin
  if exists (select from pg_prepared_statements where name = 'herald_probe') then
    deallocate herald_probe;
  end if;
  perform set_config('request.jwt.claims', '{}', true);
  execute $1;
  execute 'explain (verbose, format json) execute herald_probe (null' || repeat(', null', 199) || ')' into plan;
  deallocate herald_probe;
  return plan -> 0 -> 'Plan';
end $body$, role)
$$;

-- The plan of the query under a condition on $200, or null if there is none that can be read. Its values are from $101.
create or replace function herald.query_plan(explainer text, sql text, types text[], key_type text, condition text) returns jsonb
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  plan jsonb;
begin
  execute format('select %s($1)', explainer) into plan using format('prepare herald_probe (%s) as select * from %s where %s',
    (select string_agg(coalesce(types[n - 100], 'text'), ', ' order by n) from generate_series(1, 199) as n) || ', ' || key_type,
    herald.with_values(sql, array(select '$' || n from generate_series(101, 199) as n)), condition);
  return case when plan::text !~ 'returns [^)]*[$][0-9]{3}' then plan end;
exception
  when insufficient_privilege or lock_not_available or transaction_rollback then
    raise;
  -- The planner tries functions out to guess at sizes, and one may raise for want of a user.
  when others then
    return null;
end
$$;

-- Chooses the column of the key by which rows are read again, if any will do, and gives the routes for that choice.
-- A column will not do if it can be null, since a condition on it then says nothing about those rows.
create or replace function herald.choose_routes(
  explainer text, sql text, types text[], candidates jsonb, path text, plain_terms boolean, trusts_text boolean
) returns jsonb
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  nulls text[] := array(select '(null::' || types[n - 100] || ')' from generate_series(1, 199) as n);
  variables text[] := array(select 'herald_value_' || n - 100 from generate_series(1, 199) as n);
  candidate record;
  plan jsonb;
  routing record;
  choices jsonb[];
begin
  for candidate in select key as name, value as family from jsonb_each_text(candidates) where trusts_text or value <> 'text' loop
    plan := herald.query_plan(explainer, sql, types, 'text', format('q.%I is null', candidate.name));
    continue when herald.is_empty_plan(plan, herald.plan_index(plan)) is not true;
    plan := herald.query_plan(explainer, sql, types, candidate.family, format('q.%I = $200', candidate.name));
    continue when plan is null;
    routing := herald.plan_routes(plan, '$200', nulls, variables, path, plain_terms, trusts_text);
    choices := choices || jsonb_build_object(
      'key', candidate.name, 'keyType', candidate.family, 'routes', routing.routes, 'terms', routing.terms, 'rows', plan -> 'Plan Rows',
      'keyed', (select count(*) from unnest(routing.routes) as route where jsonb_exists(route, 'key'))
    );
  end loop;
  plan := (select choice from unnest(choices) as choice where choice -> 'keyed' > '0' order by choice -> 'keyed' desc, choice -> 'rows' limit 1);
  if plan is not null then
    return plan;
  end if;
  routing := herald.plan_routes(herald.query_plan(explainer, sql, types, 'text', 'true'), '$200', nulls, variables, path, plain_terms, trusts_text);
  return jsonb_build_object('routes', routing.routes, 'terms', routing.terms);
end
$$;

create or replace function herald.analyze_query(definition jsonb, home name, name text, role name) returns jsonb
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  path text := herald.query_path(definition);
  value_count integer := jsonb_array_length(definition -> 'values');
  sql text := herald.clean_query(definition ->> 'sql', value_count);
  key text[] := array(select jsonb_array_elements_text(definition -> 'key'));
  has_every boolean := jsonb_exists(definition, 'every');
  probe text := format('%I.%I', home, name || '_view');
  types text[];
  outputs text[];
  steps jsonb[];
  sources jsonb;
  ordering record;
  routing jsonb;
  required integer[];
begin
  if exists (select from pg_prepared_statements as p where p.name = 'herald_probe') then
    deallocate herald_probe;
  end if;
  types := herald.value_types(sql, value_count, path);
  begin
    perform herald.execute_on_path(format(E'create view %s as select * from (\n%s\n) as q', probe,
      herald.with_values(sql, array(select format('(null::%s)', type) from unnest(types) as type))), path);
  exception when duplicate_column then
    raise exception 'The query gives a column twice (%). Name one of them with AS.', sqlerrm using errcode = sqlstate;
  end;
  outputs := array(select attname::text from pg_attribute where attrelid = probe::regclass order by attnum);
  if not key <@ outputs then
    raise exception 'The key % is not among the query''s columns. Use some of: %.', key, array_to_string(outputs, ', ')
      using errcode = 'undefined_column';
  end if;
  -- Postgres turns such a string into a fixed time when it parses the query.
  perform herald.refuse_query('%s stands for the time when the query was parsed. Use now() or current_date, with every => ''1 minute''.', token)
  from herald.sql_tokens(sql)
  where lower(token) in ('''now''', '''today''', '''tomorrow''', '''yesterday''') and strpos(pg_get_viewdef(probe::regclass), token) = 0;

  steps := herald.query_steps(probe::regclass, quote_ident(role)::regrole, definition -> 'schemas', has_every);
  sources := (select coalesce(jsonb_agg(to_jsonb(s) || jsonb_build_object('source', source::oid)), '[]') from herald.note_sources(steps) as s);
  ordering := herald.query_order(sql, outputs);
  sql := format(E'(\n%s\n) as q%s', sql, (select ' (' || string_agg(quote_ident(output), ', ') || ')' from unnest(outputs) as output));

  perform herald.create_explainer(home, name, role, path);
  routing := herald.choose_routes(
    format('%I.%I', home, name || '_plan'), sql, types,
    (
      -- Rows that were read at different times would mix two clocks, and a lone row does not show its place in an order.
      select jsonb_object_agg(attname, family) from pg_attribute, herald.type_family(atttypid, attcollation) as family
      where attrelid = probe::regclass and attname::text = any (key) and family is not null
        and not has_every and (not ordering.is_ordered or ordering.columns is not null)
    ),
    path,
    has_every or sources @> '[{"is_hidden": true}]' or to_jsonb(steps) @> '[{"kind": "compiled"}]',
    not (to_jsonb(steps) @> '[{"kind": "collation"}]' and exists (select from pg_collation where not collisdeterministic))
  );
  required := herald.required_outputs(herald.query_plan(format('%I.%I', home, name || '_plan'), sql, types, 'text', 'true'));
  return routing || jsonb_build_object(
    'sql', sql, 'types', types, 'sources', sources, 'is_ordered', ordering.is_ordered, 'order_columns', ordering.columns,
    'columns', array(
      select jsonb_build_object('name', attname, 'type', atttypid, 'nullable', (attnum = any (required) or attname = routing ->> 'key') is not true)
      from pg_attribute where attrelid = probe::regclass order by attnum
    ),
    'relations', array(
      select distinct herald.table_tree((step ->> 'id')::oid)::oid from unnest(steps) as step where step ->> 'kind' = 'relation' order by 1
    ),
    'functions', array(
      select distinct id from unnest(steps) as step, cast(case when step ->> 'kind' = 'function' then step ->> 'id' end as oid) as id
      where id >= 16384 order by 1
    ),
    'checked_runs', case
      when to_jsonb(steps) @> '[{"kind": "compiled"}]' then 'all' when to_jsonb(steps) @> '[{"kind": "text"}]' then 'whole' else 'none'
    end
  );
end
$$;

grant execute on function
  herald.execute_on_path, herald.value_types, herald.create_explainer, herald.query_plan, herald.choose_routes,
  herald.analyze_query
to public;
