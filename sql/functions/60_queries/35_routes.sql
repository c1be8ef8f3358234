-- Turns a plan's equalities into routes: how to get from a changed row to the keys and channels that it can affect.
--
-- A route is {source, steps, key, tags}. Step 0 is the changed row. Each later step looks up the rows of a `source`
-- whose `column` equals the `fromColumn` of the step `from`. `key` and each of the `tags` name a step and a column.
-- A tag must equal the channel's value of a term. With no tag a route reaches every open channel, and with no key it
-- has those channels run again whole.

-- The route for a row of the scan `alias`. It takes the shortest way to the key, and to a channel's value if it has
-- met none by then. `terms` are the usable ones, and `key_term` is the parameter that stands for the key.
create or replace function herald.find_route(alias text, equalities jsonb[], index jsonb, terms text[], key_term text)
returns jsonb
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  aliases text[] := array[alias];
  -- For each alias that can be reached, the equality by which it was, and the aliases on the way to it.
  ways jsonb := jsonb_build_object(alias, jsonb_build_object('through', array[alias]));
  link jsonb;
  chosen text[] := array[alias];
  goals text[];
  visited integer := 0;
begin
  -- Two columns that equal the key equal each other, which the planner then has no need to test.
  equalities := equalities || array(
    select one - '{term,termFamily}'::text[] || jsonb_build_object('other', other -> 'alias', 'otherColumn', other -> 'column')
    from unnest(equalities) as one, unnest(equalities) as other
    where one ->> 'term' = key_term and other ->> 'term' = key_term and one -> 'family' = other -> 'family'
  );
  while visited < cardinality(aliases) loop
    visited := visited + 1;
    for link in select one from unnest(equalities) as one where one ->> 'other' = aliases[visited] order by one::text loop
      continue when link ->> 'alias' = any (aliases);
      aliases := aliases || (link ->> 'alias');
      ways := ways || jsonb_build_object(link ->> 'alias', link || jsonb_build_object(
        'through', (ways -> aliases[visited] -> 'through') || (link -> 'alias')
      ));
    end loop;
  end loop;

  for pass in 1 .. 2 loop
    goals := array(
      select one ->> 'alias' from unnest(equalities) as one
      where one ->> 'alias' = any (aliases) and case pass when 1 then one ->> 'term' = key_term else one ->> 'term' = any (terms) end
      order by array_position(aliases, one ->> 'alias')
    );
    if not goals && chosen then
      chosen := chosen || array(select jsonb_array_elements_text(ways -> goals[1] -> 'through'));
    end if;
  end loop;
  chosen := array(select name from unnest(aliases) with ordinality as a (name, place) where name = any (chosen) order by place);

  return (
    with pinned as (
      select one ->> 'term' as term, jsonb_build_object(
        'step', array_position(chosen, one ->> 'alias') - 1, 'column', one -> 'column', 'family', one -> 'family',
        'tag', array_position(terms, one ->> 'term')
      ) as pin
      from unnest(equalities) as one where one ->> 'alias' = any (chosen)
    )
    select jsonb_strip_nulls(jsonb_build_object(
      'steps', array(
        select jsonb_build_object(
          'source', coalesce(pg_partition_root(relation), relation)::oid, 'column', way -> 'column', 'family', way -> 'family',
          'from', array_position(chosen, way ->> 'other') - 1, 'fromColumn', way -> 'otherColumn'
        )
        from unnest(chosen) with ordinality as c (name, place), jsonb_extract_path(ways, name) as way,
          cast(index -> 'scans' -> name ->> 'relation' as oid) as relation
        order by place
      ),
      'key', (select pin from pinned where term = key_term order by pin -> 'step', pin::text limit 1),
      'tags', array(select distinct pin from pinned where term = any (terms) order by pin)
    ))
  );
end
$$;

-- The columns that routes read, by their step and its table.
create or replace function herald.route_columns(route jsonb) returns table (step integer, source oid, name text)
language sql immutable set search_path = pg_catalog, pg_temp as $$
  select step::integer, (route -> 'steps' -> step::integer ->> 'source')::oid, name from (
    select pin ->> 'step', pin ->> 'column' from jsonb_array_elements(route -> 'tags' || coalesce(route -> 'key', '[]')) as pin
    union
    select named.* from jsonb_array_elements(route -> 'steps') with ordinality as steps (one, place),
      lateral (values (one ->> 'from', one ->> 'fromColumn'), ((place - 1)::text, one ->> 'column')) as named
  ) as used (step, name)
  where name is not null order by 1, 3
$$;

-- The router's statement for one route. Its arguments list the noted rows: their sources, writers and values.
-- A look-up sees the noted rows beside the table, because the way to a key may have led through a row that is gone.
create or replace function herald.route_sql(route jsonb, sources oid[], name text) returns text
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  joins text := '';
  one jsonb;
  source oid;
  value text;
begin
  for n in 1 .. jsonb_array_length(route -> 'steps') - 1 loop
    one := route -> 'steps' -> n;
    source := one ->> 'source';
    value := format('(step%s.image ->> %L)', one ->> 'from', one ->> 'fromColumn');
    joins := joins || format(
      E'\n      cross join lateral (select jsonb_build_object(%s) from %s%s as item where item.%I%s = %s::%s'
      '\n        union select image from noted where source = %s and image ->> %L = %s) as step%s (image)',
      (select string_agg(format('%L, concat(item.%I)', c.name, c.name), ', ') from herald.route_columns(route) as c where step = n),
      case when pg_partition_root(source) is null then 'only ' end, source::regclass, one ->> 'column',
      -- A cast would hide an integer from its index, and a domain over an enum has no = without one.
      '::' || nullif(one ->> 'family', 'bigint'),
      case when one ->> 'family' = 'text' then value else format('nullif(%s, '''')', value) end, one ->> 'family',
      array_position(sources, source), one ->> 'column', value, n
    );
  end loop;
  return format(
    E'  if %1$s = any ($1) then\n    return query with noted as materialized (\n'
    '      select * from unnest($1, $2, $3) as noted (source, writer, image))\n'
    '    select array[step0.writer, %2$s%3$s] from noted as step0%4$s\n    where step0.source = %1$s%5$s limit $4;\n  end if;\n',
    array_position(sources, (route -> 'steps' -> 0 ->> 'source')::oid),
    coalesce(key, 'null'),
    (
      select string_agg(format(', %L || left(step%s.image ->> %L, 300)',
        format('%s %s ', right(name, 16), pin -> 'tag'), pin -> 'step', pin ->> 'column'), '')
      from jsonb_array_elements(route -> 'tags') as pin
    ),
    joins,
    ' and ' || key || case when route -> 'key' ->> 'family' = 'text' then ' is not null' else ' <> ''''' end
  ) from (select 'step' || (route -> 'key' ->> 'step') || '.image ->> ' || quote_literal(route -> 'key' ->> 'column')) as k (key);
end
$$;

-- Whether a term has the type `family`, and so names no column and no part of a plan. Nothing is evaluated.
create or replace function herald.is_usable_term(term text, family text, path text) returns boolean
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  type oid;
begin
  perform set_config('search_path', path, true);
  execute pg_catalog.format('select pg_catalog.pg_typeof(case when false then %s end)', term) into type;
  return herald.type_family(type) = family;
exception when others then
  return false;
end
$$;

-- The routes of a plan, and the terms that their tags number. `nulls` and `variables` stand in for the plan's
-- parameters. With `plain_terms` only a channel's own values count, as any other term may change while it is open.
create or replace function herald.plan_routes(
  plan jsonb, key_term text, nulls text[], variables text[], path text, plain_terms boolean, trusts_text boolean,
  out routes jsonb[], out terms text[]
)
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  index jsonb := herald.plan_index(plan);
begin
  with scans as materialized (
    select * from herald.scan_equalities(plan, index)
  ), own as materialized (
    select node ->> 'Alias' as alias, herald.own_equalities(node, index, nodes.path) as equalities
    from herald.plan_nodes(plan) as nodes where jsonb_exists(node, 'Relation Name')
  ), needed as materialized (
    -- A row that an equality names was given by its own scan, and so meets that scan's conditions too.
    select scans.alias, array(
      with recursive closed (one) as (
        select unnest(scans.equalities)
        union
        select unnest(own.equalities) from closed join own on own.alias = one ->> 'other'
      )
      select one from closed where trusts_text or 'text' not in (one ->> 'family', coalesce(one ->> 'termFamily', ''))
    ) as equalities
    from scans
  ), usable as materialized (
    select coalesce(array_agg(term order by term), '{}') as kept from (
      select one ->> 'term' as term, min(one ->> 'termFamily') as family
      from needed, unnest(equalities) as one
      where one ->> 'term' ~ case when plain_terms then '^([$][0-9]+|[(][$][0-9]+[)]::[a-z]+)$' else '[$(]' end
      group by 1 having count(distinct one -> 'termFamily') = 1
    ) as candidates
    where herald.is_usable_term(herald.with_values(term, nulls), family, plan_routes.path)
  )
  select array(select distinct herald.find_route(alias, equalities, index, kept, key_term) from needed order by 1),
    array(select herald.with_values(term, variables) from unnest(kept) with ordinality as t (term, place) order by place)
  into routes, terms from usable;
end
$$;

grant execute on function
  herald.find_route, herald.route_columns, herald.route_sql, herald.is_usable_term, herald.plan_routes
to public;
