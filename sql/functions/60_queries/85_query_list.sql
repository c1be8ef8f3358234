-- The view herald.queries: each query, what is wrong with it, how changes are routed and what they have cost.

-- For each table of a query: what a change to it leads to at worst, the tables that are looked up on the way, and the
-- indexes that are missing for those look-ups or for the reading itself.
create or replace function herald.describe_routes(routes jsonb) returns jsonb
language sql stable set search_path = pg_catalog, pg_temp as $$
  with listed as materialized (
    select route, (route -> 'steps' -> 0 ->> 'source')::oid as source, (not jsonb_exists(route, 'key'))::integer * 2 + (route -> 'tags' = '[]')::integer as width
    from jsonb_array_elements(routes) as route
  ), wanted as materialized (
    -- One index serves a step: on its link or, for the changed row's own table, on its way on, its key and a tag.
    select listed.source, (route -> 'steps' -> step::integer ->> 'source')::oid as relation, array_agg(name order by name) as names
    from listed, lateral (
      select (place - 1)::text, one ->> 'column', 'link' from jsonb_array_elements(route -> 'steps') with ordinality as steps (one, place)
      union all select one ->> 'from', one ->> 'fromColumn', 'way on' from jsonb_array_elements(route -> 'steps') as one
      union all select route -> 'key' ->> 'step', route -> 'key' ->> 'column', 'key'
      union all select pin ->> 'step', pin ->> 'column', 'tag' from jsonb_array_elements(route -> 'tags') as pin
    ) as used (step, name, purpose)
    where name is not null and (purpose = 'link' or step = '0')
    group by listed.source, route, step, purpose
  )
  select coalesce(jsonb_agg(jsonb_build_object(
    'table', source::regclass::text,
    'route', (array['keys', 'keys in every channel', 'channels', 'every channel'])[width + 1],
    'hidden', is_hidden,
    'lookups', array(
      select distinct (one ->> 'source')::oid::regclass::text
      from listed, jsonb_array_elements((route -> 'steps') - 0) as one where listed.source = tables.source order by 1
    ),
    'indexes', array(
      select distinct format('create index on %s (%I)', relation::regclass, names[1]) from wanted
      where wanted.source = tables.source and not exists (
        select from pg_index join pg_attribute on (attrelid, attnum) = (indrelid, indkey[0])
        where indrelid = relation and indisvalid and attname::text = any (names)
      ) order by 1
    )
  ) order by source::regclass::text), '[]')
  from (select source, max(width) as width, bool_or(route @> '{"isHidden": true}') as is_hidden from listed group by source) as tables
$$;

create or replace view herald.queries as
select
  definition ->> 'channel' as channel,
  definition ->> 'sql' as sql,
  array(select jsonb_array_elements_text(definition -> 'key')) as key,
  definition ->> 'role' as role,
  (definition ->> 'every')::interval as every,
  pg_get_userbyid(definer) as definer,
  s.problem,
  s.columns,
  s.value_types,
  herald.describe_routes(s.routes) as tables,
  open.channels as open_channels,
  open.kept as kept_rows,
  coalesce(s.turns, 0) as turns,
  coalesce(s.key_reads, 0) as key_reads,
  coalesce(s.whole_runs, 0) as whole_runs,
  coalesce(s.work_ms, 0) as work_ms,
  (
    select count(*) from herald.query_notes as n
    where open.channels > 0 and relation = any (s.tables) and not pg_visible_in_snapshot(writer, s.snapshot)
  ) as waiting_changes,
  s.last_failure,
  s.last_failure_at,
  s.compiled_at
from herald.query_definitions as d
left join herald.query_states as s using (name)
cross join lateral (
  select count(*) as channels, coalesce(sum(row_count), 0) as kept from herald.query_channels where state_id = s.id
) as open;

grant execute on function herald.describe_routes to public;
