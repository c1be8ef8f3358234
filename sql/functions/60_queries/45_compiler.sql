-- Compiles a query: its runner, its router and the triggers on its tables. A keeper calls this, so it runs as the definer.

-- The runner takes what to do, the channel's values, the keys to read and the most rows to give.
--   'tags'   checks the values, and gives the value of each term that routes compare
--   'whole'  gives the result as three arrays: the keys, their routed columns, and the rows
--   'keys'   gives the same for the rows whose routed column is among the keys
-- Each run is a statement of its own, because a policy's (select auth.uid()) is worked out once for a statement.
create or replace function herald.runner_body(definition jsonb, analysis jsonb, role name) returns text
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  types text[] := array(select jsonb_array_elements_text(analysis -> 'types'));
  sub text := case when jsonb_exists(definition, 'role') then (
    select format('$2[%s]', min(n)) from jsonb_array_elements_text(definition -> 'values') with ordinality as v (name, n)
    where name = 'sub' having count(*) > 0
  ) end;
  rows text := format(E'from (select (%s) collate "C" as key, %s as routed, pg_catalog.to_json(q.*)::text as content\nfrom %s',
    coalesce((
      select string_agg(format('%L || coalesce(pg_catalog.to_json(q.%I)::text, ''null'')',
        case n when 1 then '{' else ',' end || to_json(name)::text || ':', name), ' || ' order by n) || ' || ''}'''
      from jsonb_array_elements_text(definition -> 'key') with ordinality as k (name, n)
    ), '''{}''::text'),
    case when jsonb_exists(analysis, 'key') then format('pg_catalog.concat(q.%I) collate "C"', analysis ->> 'key') else '''''::text' end,
    herald.with_values(analysis ->> 'sql', array(select 'herald_value_' || n from generate_series(1, cardinality(types)) as n)));
begin
  return format($body$
#variable_conflict use_column
begin
  -- A restore without owners would otherwise run the query with the rights of whoever restored it.
  if current_user <> %1$L then
    raise exception 'The query no longer runs as its role. Define it again.' using errcode = 'HR004';
  end if;
  perform set_config('request.jwt.claims', %2$s, true), set_config('request.jwt.claim.sub', %3$s, true);
  if $1 = 'tags' then
    null;%4$s
  end if;
  declare%5$s
  begin
    if $1 = 'tags' then
      return array[%6$s]::text[];
    end if;%7$s
    return (select array[pg_catalog.array_agg(key), pg_catalog.array_agg(routed), pg_catalog.array_agg(content collate "C")] %8$s limit $4) as result);
  end;
end $body$,
    role,
    format('pg_catalog.jsonb_build_object(%s)::text',
      concat_ws(', ', '''role'', ' || quote_literal(definition ->> 'role'), '''sub'', ' || sub)),
    format('coalesce(%s, '''')', coalesce(sub, 'null')),
    (
      -- 007 must not pass for 7, since rights are given to channels by their spelling.
      select string_agg(format($check$
    begin
      if pg_catalog.to_jsonb($2[%1$s]::%2$s) #>> '{}'::text[] is distinct from $2[%1$s] then
        raise data_exception;
      end if;
    exception when data_exception or integrity_constraint_violation then
      raise exception '%%', %3$L using errcode = 'HR003';
    end;$check$, n, type, format('Its value "%s" must be of the type %s, spelled as it is in a row.', definition -> 'values' ->> (n::integer - 1), type)), '')
      from unnest(types) with ordinality as t (type, n)
    ),
    (select string_agg(format(E'\n    herald_value_%1$s %2$s := $2[%1$s]::%2$s;', n, type), '') from unnest(types) with ordinality as t (type, n)),
    (select string_agg(format('pg_catalog.concat(%s)', term), ', ') from jsonb_array_elements_text(analysis -> 'terms') as term),
    case when jsonb_exists(analysis, 'key') then format($keys$
    if $1 = 'keys' then
      declare
        herald_key %1$s;
        herald_keys text[] := '{}';
        herald_routed text[] := '{}';
        herald_rows text[] := '{}';
        herald_row record;
      begin
        perform set_config('plan_cache_mode', 'force_generic_plan', true);
        foreach herald_key in array $3::%1$s[] loop
          for herald_row in select * %2$s where q.%3$I = herald_key limit $4) as result loop
            herald_keys := pg_catalog.array_append(herald_keys, herald_row.key);
            herald_routed := pg_catalog.array_append(herald_routed, herald_row.routed);
            herald_rows := pg_catalog.array_append(herald_rows, herald_row.content);
          end loop;
        end loop;
        return array[herald_keys, herald_routed, herald_rows];
      end;
    end if;$keys$, analysis ->> 'keyType', rows, analysis ->> 'key') end,
    rows);
end
$$;

-- Gives what herald.query_states stores of the compiled query.
create or replace function herald.compile_query(definition jsonb) returns jsonb
language plpgsql set search_path = pg_catalog, pg_temp set quote_all_identifiers = off set jit = off
set client_min_messages = warning as $$
declare
  name text := herald.query_name(definition ->> 'template');
  home name := definition ->> 'home';
  role name := coalesce(definition ->> 'role', current_user);
  analysis jsonb;
  sources oid[];
  routes jsonb[];
  noted text[];
  one record;
begin
  if current_user <> definition ->> 'definer' then
    raise exception 'The query was defined by %, and now belongs to %. Define it again.', definition ->> 'definer', current_user
      using errcode = 'object_not_in_prerequisite_state';
  elsif not pg_has_role(role, 'member') then
    raise exception 'The definer % is not a member of the role %. Run: grant % to %;',
      current_user, role, quote_ident(role), quote_ident(current_user) using errcode = 'insufficient_privilege';
  end if;
  begin
    analysis := herald.analyze_query(definition, home, name, role);
    raise sqlstate 'HR002';
  exception when sqlstate 'HR002' then
    null;
  end;
  if analysis is null then
    perform herald.refuse_query('A function of the query raised SQLSTATE HR002, which is pgherald''s own. Use another.');
  end if;

  sources := array(select source from jsonb_to_recordset(analysis -> 'sources') as s (source oid) order by source);
  routes := array(select jsonb_array_elements(analysis -> 'routes'));
  perform herald.refuse_query('The plan reads %s, which the query does not seem to name. Select from it directly.', source::regclass::text)
  from unnest(routes) as route, jsonb_to_recordset(route -> 'steps') as step (source oid) where source <> all (sources);
  -- A table that a function reads, or that the plan does not show, can affect anything.
  routes := array(
    select coalesce(route, jsonb_build_object('steps', array[jsonb_build_object('source', source)], 'tags', '[]'::jsonb, 'isHidden', is_hidden))
    from jsonb_to_recordset(analysis -> 'sources') as s (source oid, is_hidden boolean)
    left join unnest(routes) as route on (route -> 'steps' -> 0 ->> 'source')::oid = source and not is_hidden
    order by 1
  );

  for one in select * from jsonb_to_recordset(analysis -> 'sources') as s (source oid, used text[]) order by source loop
    noted := array(select distinct c.name from unnest(routes) as route, herald.route_columns(route) as c where c.source = one.source);
    perform herald.ensure_note_trigger(one.source, case when one.used is not null then one.used || noted end, noted);
  end loop;

  perform herald.create_query_function(home, name || '_run(text, text[], text[], integer)',
    format('returns text[] stable set search_path = %s set row_security = on set jit = off set extra_float_digits = 1 %s',
      herald.query_path(definition), herald.fixed_settings(true, true)),
    herald.runner_body(definition, analysis, role), role);
  perform herald.create_query_function(home, name || '_route(integer[], text[], jsonb[], integer)',
    'returns setof text[] stable set search_path = pg_catalog, pg_temp set row_security = off set jit = off '
    'set plan_cache_mode = force_generic_plan',
    format(E'\n#variable_conflict use_column\nbegin\n%send ', (select string_agg(herald.route_sql(route, sources, name), '') from unnest(routes) as route)),
    current_user);

  return analysis - '{sql,types,terms}'::text[] || jsonb_build_object(
    'home', home, 'role', quote_ident(role)::regrole::oid, 'every', definition -> 'every', 'routes', routes,
    'value_types', analysis -> 'types'
  ) || (
    select jsonb_build_object('tables', coalesce(array_agg(member::oid), '{}'), 'sources', coalesce(array_agg(n), '{}'))
    from unnest(sources) with ordinality as s (source, n), herald.note_members(source) as member
  );
end
$$;

do $$
begin
  execute 'alter function herald.compile_query ' || herald.fixed_settings(true, true);
end
$$;

grant execute on function herald.runner_body, herald.compile_query to public;
