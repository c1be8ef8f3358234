-- Finds all that a query can read, through views, policies and functions, and refuses what cannot be kept right.
--
-- It visits steps. A step is a JSON object with a `kind` (tree, relation or function), an `id`, and how it was reached:
--   caller    the role that functions run as
--   reader    the role whose policies apply, which in a view is the view's owner
--   schemas   where a function's body looks up names
--   inside    the function whose body led here. A plan shows none of what is read there.
--   promised  a function on the way that is declared IMMUTABLE, whose result Postgres may keep
-- A tree is the parsed form that the catalog has of a view, a policy or a BEGIN ATOMIC body, and is exact. A body that
-- is text is searched for names, which may find too much.

create or replace function herald.refuse_query(problem text, variadic parts text[] default '{}') returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
  raise exception '%', format(problem, variadic parts) using errcode = 'feature_not_supported';
end
$$;

-- The steps that follow from a parsed tree, which belongs to the object `id` of the catalog `class`.
create or replace function herald.tree_steps(tree text, class regclass, id oid) returns setof jsonb
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
  if tree ~ ':hasForUpdate true' then
    perform herald.refuse_query('A live query only reads. Leave out FOR UPDATE and FOR SHARE.');
  elsif tree ~ '[{]TABLESAMPLECLAUSE ' then
    perform herald.refuse_query('TABLESAMPLE gives other rows each time. Use a WHERE clause.');
  end if;
  return query
    select jsonb_build_object('kind', 'function', 'id', hit[2]::oid)
    from regexp_matches(tree, ':(funcid|opfuncid|aggfnoid|winfnoid) ([1-9][0-9]*)', 'g') as hit
    union
    -- Null `columns` stand for all: a whole row or a system column is in use.
    select jsonb_build_object('kind', 'relation', 'id', relation, 'columns', case when tree !~ ':varattno (0|-)' then array(
      select attname from pg_depend join pg_attribute on (attrelid, attnum) = (refobjid, refobjsubid)
      where (classid, objid, refclassid, refobjid) = (class, id, 'pg_class'::regclass, relation) order by 1
    ) end)
    from (
      select hit[1]::oid from regexp_matches(tree, ':relid ([1-9][0-9]*)', 'g') as hit
      union select polrelid from pg_policy where class = 'pg_policy'::regclass and oid = id
      except select ev_class from pg_rewrite where class = 'pg_rewrite'::regclass and oid = id
    ) as named (relation)
    union
    select '{"kind": "clock", "id": "the clock"}' where tree ~ '[{]SQLVALUEFUNCTION :op [0-8] '
    union
    select '{"kind": "clock", "id": "session_user"}' where tree ~ '[{]SQLVALUEFUNCTION :op 12 '
    union
    select '{"kind": "collation"}' where tree ~ '[{](COLLATE|COLLATEEXPR) ';
end
$$;

-- The steps that follow from the names in a function's text.
create or replace function herald.body_steps(function pg_proc, schemas jsonb) returns setof jsonb
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
  return query
  with tokens as materialized (
    select place, depth, token, word, lead(token) over near as next, lag(token) over near = '.' as is_dotted,
      case when lag(token) over near = '.' then lag(word, 2) over near end as qualifier,
      lower(case when lag(token) over near = '.' then lag(token, 3) over near else lag(token) over near end) as previous
    from herald.sql_tokens(function.prosrc) where kind <> 'space' window near as (order by place)
  ), names as materialized (
    select tokens.*, pg_namespace.oid as home from tokens, pg_namespace
    where word is not null and (nspname = qualifier or qualifier is null and jsonb_exists(schemas, nspname))
  ), called as (
    select pg_proc.oid, provolatile = 'v' as is_volatile, bool_and(provolatile = 'v') over (partition by proname) as all_volatile
    from names join pg_proc on (proname, pronamespace) = (word::name, home)
    -- Only with one argument does age read the clock.
    where next = '(' and proname <> 'pg_sleep' and case when proname = 'age' and pronargs = 1 then (
      select later.token = ')' from tokens as later
      where later.place > names.place and (later.token, later.depth) in ((',', names.depth + 1), (')', names.depth))
      order by later.place limit 1
    ) else true end
  )
  select jsonb_build_object('kind', 'function', 'id', oid) from (
    select oid from called where all_volatile or not is_volatile or oid >= 16384
    union
    -- row.name calls a function that takes the row.
    select pg_proc.oid from tokens join pg_proc on proname = word::name and pronargs = 1
    join pg_type on pg_type.oid = proargtypes[0] and typtype = 'c' where is_dotted
    union
    select oprcode from pg_operator join pg_proc on pg_proc.oid = oprcode
    where pg_operator.oid >= 16384 and provolatile <> 'i' and probin is null and strpos(function.prosrc, oprname) > 0
    union
    select castfunc from pg_cast join pg_type on pg_type.oid in (castsource, casttarget) and pg_type.oid >= 16384
    where castfunc >= 16384 and typname in (select word::name from tokens)
  ) as functions
  union
  select jsonb_build_object('kind', 'relation', 'id', pg_class.oid)
  from names join pg_class on (relname, relnamespace) = (word::name, home) and relkind in ('r', 'p', 'v', 'm', 'f', 'S')
  where previous in ('from', 'join', 'table', 'only', ',', '(') and next is distinct from '.'
    and exists (select from tokens where word in ('from', 'table'))
  union
  select '{"kind": "clock", "id": "the clock"}' from tokens
  where lower(token) in ('current_date', 'current_time', 'current_timestamp', 'localtime', 'localtimestamp')
    or lower(token) in ('''now''', '''today''', '''tomorrow''', '''yesterday''') and (next = ':' or previous ~ '^(date|time)')
  union
  select jsonb_build_object('kind', lower(token)) from tokens where lower(token) = 'execute'
  union
  select '{"kind": "collation"}' from tokens where lower(token) = 'collate';
end
$$;

create or replace function herald.function_steps(step jsonb) returns setof jsonb
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  function pg_proc := (select pg_proc from pg_proc where oid = (step ->> 'id')::oid);
  name text := function.oid::regprocedure;
  language name := (select lanname from pg_language where oid = function.prolang);
  within jsonb;
begin
  if function.provolatile = 'v' then
    perform herald.refuse_query('%s is volatile, so it may give another result with no change to a table. %s',
      case when function.oid < 16384 then function.proname || '()' else name end, case
      when function.proname in ('clock_timestamp', 'timeofday') then 'Use now(), with every => ''1 minute''.'
      when function.oid < 16384 then 'Leave it out.'
      else format('If it only reads, run: alter function %s stable;', name)
    end);
  elsif function.oid < 16384 then
    if function.proname ~ '^(query|cursor|table|schema|database)_to_xml' then
      perform herald.refuse_query('%s reads tables that the query does not name. Select from them instead.', name);
    end if;
    return query select jsonb_build_object('kind', case when function.proname = 'current_setting' then 'setting' else 'clock' end,
      'id', function.proname || '()')
    where function.provolatile = 's' and (
      function.proname ~ '^(now|(transaction|statement)_timestamp|current_setting|has_.*_privilege|txid_.*|inet_(client|server)_.*)$'
      or function.proname = 'age' and function.pronargs = 1
      or function.proname ~ '^pg_' and function.proname !~ '^pg_(typeof|column_size|input_.*|collation_for)$'
    );
    return;
  end if;

  within := jsonb_strip_nulls(jsonb_build_object(
    'inside', name,
    'promised', case when function.provolatile = 'i' and function.prokind <> 'a' then name end,
    'caller', case when function.prosecdef then function.proowner end,
    'reader', case when function.prosecdef then to_jsonb(function.proowner) else step -> 'caller' end,
    'schemas', (
      select jsonb_agg(case when schema = '$user' then pg_get_userbyid(function.proowner) else schema end) || '"pg_catalog"'
      from unnest(function.proconfig) as setting, regexp_matches(substr(setting, 13), '(("[^"]+")+|[^", ]+)', 'g') as hit,
        unnest(parse_ident(hit[1])) as schema
      where starts_with(setting, 'search_path=')
    )
  ));
  return query select herald.tree_steps(function.proargdefaults::text, 'pg_proc', function.oid);
  if function.prokind = 'a' then
    return query select jsonb_build_object('kind', 'function', 'id', part::oid)
    from pg_aggregate, unnest(array[aggtransfn, aggfinalfn, aggcombinefn, aggmtransfn, aggminvtransfn, aggmfinalfn]) as part
    where aggfnoid = function.oid and part::oid <> 0;
  elsif function.prosqlbody is not null then
    return query select within || herald.tree_steps(function.prosqlbody::text, 'pg_proc', function.oid);
  elsif language in ('sql', 'plpgsql') then
    return query select within || herald.body_steps(function, coalesce(within -> 'schemas', step -> 'schemas'));
    return next '{"kind": "text"}';
  elsif language in ('c', 'internal') then
    return query select '{"kind": "compiled"}'::jsonb where function.provolatile <> 'i';
  elsif function.provolatile <> 'i' then
    perform herald.refuse_query(
      'What %s reads cannot be found, as it is written in %s. Write it in SQL or, if it reads no table, declare it IMMUTABLE.',
      name, language);
  end if;
end
$$;

create or replace function herald.relation_steps(step jsonb) returns setof jsonb
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  relation pg_class := (select pg_class from pg_class where oid = (step ->> 'id')::oid);
  reader oid := step ->> 'reader';
begin
  return query
    select herald.tree_steps(ev_action::text, 'pg_rewrite', oid) || jsonb_build_object('reader', case
      when step -> 'is_query' is not null or exists (
        select from pg_options_to_table(relation.reloptions) where option_name = 'security_invoker' and option_value::boolean
      ) then step -> 'caller' else to_jsonb(relation.relowner) end)
    from pg_rewrite where ev_class = relation.oid and ev_type = '1' and relation.relkind = 'v'
    union all
    select herald.tree_steps(polqual::text, 'pg_policy', oid)
    from pg_policy
    where polrelid = relation.oid and polcmd in ('r', '*') and relation.relrowsecurity
      and (relation.relforcerowsecurity or not pg_has_role(reader, relation.relowner, 'usage'))
      and not (select rolsuper or rolbypassrls from pg_roles where oid = reader)
      and exists (select from unnest(polroles) as role where case when role = 0 then true else pg_has_role(reader, role, 'usage') end)
    union all
    -- Rows are sent as JSON, for which a type may have a cast of its own.
    select jsonb_build_object('kind', 'function', 'id', castfunc)
    from pg_attribute join pg_type on pg_type.oid = atttypid
    join pg_cast on castsource in (atttypid, typelem, typbasetype) and casttarget = 'json'::regtype
    where attrelid = relation.oid and step -> 'is_query' is not null and castfunc >= 16384;
end
$$;

-- Every step that can be reached from the view `query`, when `role` runs it.
create or replace function herald.query_steps(query regclass, role oid, schemas jsonb, has_every boolean) returns jsonb[]
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  steps jsonb[] := array[jsonb_build_object(
    'kind', 'relation', 'id', query::oid, 'is_query', true, 'caller', role, 'reader', role, 'schemas', schemas || '"pg_catalog"'
  )];
  step jsonb;
  visited integer := 0;
begin
  while visited < cardinality(steps) loop
    visited := visited + 1;
    step := steps[visited];
    if step ->> 'kind' in ('relation', 'clock', 'setting') and step -> 'promised' is not null then
      perform herald.refuse_query('%1$s is declared IMMUTABLE, but reads %2$s. Run: alter function %1$s stable;',
        step ->> 'promised', case when step ->> 'kind' = 'relation' then (step ->> 'id')::oid::regclass::text else step ->> 'id' end);
    elsif step ->> 'kind' = 'clock' and not has_every then
      perform herald.refuse_query(
        'The query reads %s%s, which changes with no write to a table. Say how often to run it again, as in every => ''1 minute''.',
        step ->> 'id', coalesce(' in ' || (step ->> 'inside'), ''));
    elsif step ->> 'kind' = 'execute' then
      perform herald.refuse_query('What %s reads cannot be found, as it uses EXECUTE. Write its queries out.', step ->> 'inside');
    end if;
    steps := steps || array(
      select step - '{kind,id,columns,is_query}'::text[] || next
      from (
        select herald.relation_steps(step) where step ->> 'kind' = 'relation'
        union all
        select herald.function_steps(step) where step ->> 'kind' = 'function'
      ) as following (next)
      except select unnest(steps)
    );
  end loop;
  return steps[2:];
end
$$;

grant execute on function
  herald.refuse_query, herald.tree_steps, herald.body_steps, herald.function_steps, herald.relation_steps, herald.query_steps
to public;
