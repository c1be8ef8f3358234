-- Reads from a query's plan which equalities a row must meet if it is to have any effect on the result.
--
-- The plan is EXPLAIN's JSON, of nested loops. Views and policies are expanded in it, and conditions stand only where
-- the planner has found them valid. Leaving an equality out is always safe, so whatever is not understood gives none.
--
-- An equality is {alias, column, family} together with either {other, otherColumn} or a `term`: an expression that
-- has one value for a whole run, such as $1 or the user's id.

-- The type in which values of `type` can be compared as text, or null if equal values may be spelled differently.
create or replace function herald.type_family(type oid, collation_id oid default 0) returns text
language sql stable set search_path = pg_catalog, pg_temp set quote_all_identifiers = off as $$
  select case
    when exists (select from pg_collation where oid in (collation_id, typcollation) and not collisdeterministic)
      or exists (select from pg_operator where oid >= 16384 and oprname = '=' and type in (oprleft, oprright) and oprleft = oprright)
      then null
    when typtype = 'd' then herald.type_family(typbasetype)
    when type = any ('{smallint,integer,bigint}'::regtype[]) then 'bigint'
    when type = any ('{text,varchar}'::regtype[]) then 'text'
    when type = any ('{uuid,boolean}'::regtype[]) or typtype = 'e' then type::regtype::text
  end
  from pg_type where oid = type
$$;

-- Every node of a plan, with the path of places that leads to it.
create or replace function herald.plan_nodes(plan jsonb) returns table (path integer[], node jsonb)
language sql immutable set search_path = pg_catalog, pg_temp as $$
  with recursive nodes (path, node) as (
    select '{}'::integer[], plan
    union all
    select path || place::integer, child from nodes, jsonb_array_elements(node -> 'Plans') with ordinality as children (child, place)
  )
  select * from nodes
$$;

-- What the other functions look up in a plan:
--   scans    for each alias of a table, its `relation`, its `path`, and `fence`: the path of the nearest node above it
--            that merges several branches. Outside that node, EXPLAIN names the first branch's column for them all.
--   results  for each InitPlan that reads no table, as in (select auth.uid()), its expression
create or replace function herald.plan_index(plan jsonb) returns jsonb
language sql stable set search_path = pg_catalog, pg_temp as $$
  with nodes as materialized (
    select * from herald.plan_nodes(plan)
  ), merges as materialized (
    select path from nodes where node ->> 'Node Type' in ('Append', 'Merge Append', 'Recursive Union', 'SetOp')
  )
  select jsonb_build_object(
    'scans', (
      select coalesce(jsonb_object_agg(node ->> 'Alias', jsonb_build_object(
        'relation', pg_class.oid,
        'path', path,
        'fence', coalesce((
          select nodes.path[:max(cardinality(m.path)) + 1] from merges as m where m.path = nodes.path[:cardinality(m.path)]
        ), '{}')
      )), '{}')
      from nodes
      join pg_namespace on nspname = node ->> 'Schema'
      join pg_class on relnamespace = pg_namespace.oid and relname = (node ->> 'Relation Name')::name
    ),
    'results', (
      select jsonb_object_agg(
        coalesce(substring(node ->> 'Subplan Name' from 'returns ([$][0-9]+)[)]'), format('(%s).col1', node ->> 'Subplan Name')),
        node -> 'Output' -> 0
      )
      from nodes
      where node @> '{"Node Type": "Result", "Parent Relationship": "InitPlan"}'
        and not jsonb_exists_any(node, '{Plans,One-Time Filter}') and jsonb_array_length(node -> 'Output') = 1
    )
  )
$$;

-- The column that `expression` is at the node `path`, as {alias, column, family, asText, notNull}, or null.
create or replace function herald.plan_column(expression text, index jsonb, path integer[]) returns jsonb
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  name constant text := '([a-z_][a-z0-9_]*|("[^"]*")+)';
  converted text[] := regexp_match(expression, '^[(](.*)[)]::(text|smallint|integer|bigint|uuid)$');
  cast_type text := converted[2];
  names text[] := parse_ident(substring(coalesce(converted[1], expression) from format('^(%1$s[.]%1$s)$', name)));
  scan jsonb := index -> 'scans' -> names[1];
  fence integer[] := translate(scan ->> 'fence', '[]', '{}');
begin
  return (
    select jsonb_build_object(
      'alias', names[1], 'column', attname, 'family', family, 'asText', cast_type = 'text' and family <> 'text',
      'notNull', attnotnull and not exists (select from pg_constraint where conrelid = attrelid and contype = 'n' and not convalidated)
    )
    from pg_attribute, herald.type_family(atttypid, attcollation) as family
    where attrelid = (scan ->> 'relation')::oid and attname = names[2]::name and attnum > 0 and attgenerated <> 'v'
      and path[:cardinality(fence)] = fence and family is not null
      and (cast_type is null or herald.type_family(cast_type::regtype) = family or cast_type = 'text' and family in ('bigint', 'uuid'))
  );
end
$$;

-- The conditions that all of a node's own rows meet, each split at its top-level AND.
create or replace function herald.plan_conditions(node jsonb) returns setof text
language sql immutable set search_path = pg_catalog, pg_temp as $$
  select unnest(herald.split_sql(node ->> field, ' AND '))
  from unnest(case
    when node ->> 'Node Type' = 'Nested Loop' then '{Join Filter}'
    when node ->> 'Node Type' in ('Seq Scan', 'Index Scan', 'Index Only Scan', 'Bitmap Heap Scan') then '{Index Cond,Recheck Cond,Filter}'
  end::text[]) as field
$$;

-- The equalities among a node's own conditions. One between two columns comes once from each side.
create or replace function herald.own_equalities(node jsonb, index jsonb, path integer[]) returns jsonb[]
language sql stable set search_path = pg_catalog, pg_temp as $$
  select array(
    select one - '{asText,notNull}'::text[] || case
      when other is not null then jsonb_build_object('other', other -> 'alias', 'otherColumn', other -> 'column')
      else jsonb_build_object('term', term, 'termFamily', case when one @> '{"asText": true}' then 'text' else one ->> 'family' end)
    end
    from herald.plan_conditions(node) as condition, herald.split_sql(condition, ' = ') as sides, generate_series(1, 2) as side,
      coalesce(index -> 'results' ->> sides[3 - side], sides[3 - side]) as term,
      herald.plan_column(sides[side], index, path) as one, herald.plan_column(sides[3 - side], index, path) as other
    where cardinality(sides) = 2 and one is not null
      and (other is null and term !~ '^(ANY|ALL) ' or one -> 'family' = other -> 'family' and one -> 'alias' <> other -> 'alias')
  )
$$;

-- Whether each row that the node gives is one row of its first input, whatever other rows there are.
create or replace function herald.passes_rows(node jsonb) returns boolean
language sql immutable set search_path = pg_catalog, pg_temp
return node ->> 'Node Type' in ('Nested Loop', 'Sort', 'Incremental Sort', 'Materialize', 'Result', 'Subquery Scan');

-- The inputs of which each row of the node holds a row. With `through_groups`, a row may stand for several.
create or replace function herald.required_inputs(node jsonb, through_groups boolean) returns table (place integer, child jsonb)
language sql immutable set search_path = pg_catalog, pg_temp as $$
  select place::integer, child from jsonb_array_elements(node -> 'Plans') with ordinality as children (child, place)
  where case child ->> 'Parent Relationship'
    when 'Inner' then node ->> 'Node Type' = 'Nested Loop' and node ->> 'Join Type' in ('Inner', 'Semi')
    else child ->> 'Parent Relationship' in ('Outer', 'Subquery') and (herald.passes_rows(node) or through_groups and (
      node ->> 'Node Type' in ('Unique', 'Limit', 'WindowAgg')
      or node ->> 'Node Type' in ('Aggregate', 'Group') and jsonb_exists(node, 'Group Key') and not jsonb_exists(node, 'Grouping Sets')
    ))
  end
$$;

-- The equalities that every row of the node meets.
create or replace function herald.met_equalities(node jsonb, index jsonb, path integer[]) returns jsonb[]
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  return array(
    select unnest(herald.met_equalities(child, index, path || place)) from herald.required_inputs(node, false)
    union
    select unnest(herald.own_equalities(node, index, path)) where coalesce(node ->> 'Join Type', 'Inner') in ('Inner', 'Semi')
  );
end
$$;

-- For each scan of a table under `node`, the equalities that one of its rows must meet, together with rows of other
-- scans. `needed` are those without which a row of `node` itself has no effect.
create or replace function herald.scan_equalities(node jsonb, index jsonb, path integer[] default '{}', needed jsonb[] default '{}')
returns table (alias text, equalities jsonb[])
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  is_scan boolean := jsonb_exists(node, 'Relation Name');
  input record;
begin
  if is_scan or herald.passes_rows(node) then
    needed := array(select unnest(needed) union select unnest(herald.met_equalities(node, index, path)));
  else
    -- Below an aggregate, a limit or a window, a row can change what becomes of others.
    needed := array(
      select one from unnest(needed) as one
      where not exists (
        select from unnest(array[one ->> 'alias', one ->> 'other']) as name
        where (translate(index -> 'scans' -> name ->> 'path', '[]', '{}')::integer[])[:cardinality(path)] = path
      )
    );
  end if;
  if is_scan then
    return query select node ->> 'Alias', needed;
  end if;
  for input in select * from jsonb_array_elements(node -> 'Plans') with ordinality as children (child, place) loop
    return query select * from herald.scan_equalities(input.child, index, path || input.place::integer,
      case input.child ->> 'Parent Relationship'
        when 'InitPlan' then '{}'
        when 'Inner' then needed || herald.own_equalities(node, index, path)
        else needed
      end);
  end loop;
end
$$;

-- Whether the plan can give no row, because it asks for a null in a column that has none.
create or replace function herald.is_empty_plan(node jsonb, index jsonb, path integer[] default '{}') returns boolean
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  return node @> '{"One-Time Filter": "false"}' or jsonb_exists(node, 'Relation Name') and exists (
    select from herald.plan_conditions(node) as condition,
      herald.plan_column(substring((herald.split_sql(condition, ';'))[1] from '^(.*) IS NULL$'), index, path) as tested
    where tested @> jsonb_build_object('alias', node -> 'Alias', 'notNull', true)
  ) or exists (
    select from herald.required_inputs(node, true) where herald.is_empty_plan(child, index, path || place)
  ) or node ->> 'Node Type' in ('Append', 'Merge Append') and not exists (
    select from jsonb_array_elements(node -> 'Plans') with ordinality as children (child, place)
    where child ->> 'Parent Relationship' = 'Member' and not herald.is_empty_plan(child, index, path || place::integer)
  );
end
$$;

-- The places of the plan's output columns that are never null: counts, and NOT NULL columns of tables that every row has.
create or replace function herald.required_outputs(plan jsonb) returns integer[]
language sql stable set search_path = pg_catalog, pg_temp as $$
  with recursive top (node) as (
    select case when plan @> '{"Node Type": "Subquery Scan", "Alias": "q"}' then plan -> 'Plans' -> 0 else plan end
  ), required (node) as (
    select plan union all select child from required, herald.required_inputs(node, true)
  )
  select array(
    select place::integer
    from top, herald.plan_index(plan) as index, jsonb_array_elements_text(node -> 'Output') with ordinality as o (output, place),
      herald.split_sql(output, ';') as bare, regexp_match(bare[1], '^([a-z_][a-z0-9_]*)[.]([a-z_][a-z0-9_]*)$') as names
    where bare[1] = 'count(*)' or names[1] in (select node ->> 'Alias' from required) and exists (
      select from pg_attribute where attrelid = (index -> 'scans' -> names[1] ->> 'relation')::oid and attname = names[2]::name and attnotnull
    )
  )
$$;

grant execute on function
  herald.type_family, herald.plan_nodes, herald.plan_index, herald.plan_column, herald.plan_conditions,
  herald.own_equalities, herald.passes_rows, herald.required_inputs, herald.met_equalities, herald.scan_equalities,
  herald.is_empty_plan, herald.required_outputs
to public;
