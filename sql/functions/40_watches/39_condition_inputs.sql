-- Finds what the condition of a watch with rows depends on, besides the row. Each table that it reads gets a trigger
-- that reloads the watch. Anything else, such as the clock, is an unseen input, and the watch then serves no rows.

-- The condition as Postgres parses it. That takes a function, which is made and then rolled back. Nothing is evaluated.
create or replace function herald.condition_tree(watch herald.watch_definition) returns text
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  function text := format('%s.herald_condition_%s', coalesce(herald.function_schema(watch.root)::text, 'pg_temp'), pg_backend_pid());
  signature text := format('%s(%s)', function, watch.root);
  query text := herald.condition_sql(watch, '($1)');
  tree text;
begin
  perform set_config('search_path', herald.search_path(watch), true);
  execute pg_catalog.format('create function %s returns boolean language sql return (%s)', signature, query);
  tree := (select prosqlbody from pg_proc where oid = signature::regprocedure);
  raise sqlstate 'HR002';
exception when sqlstate 'HR002' then
  return tree;
end
$$;

do $$
begin
  execute 'alter function herald.condition_tree ' || herald.fixed_settings(false, true);
end
$$;

-- The same with the rights of the table's owner, for a caller who has more and did not write the condition.
create or replace function herald.condition_tree_as_owner(watch herald.watch_definition) returns text
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  function text := format('%s.herald_examine_%s', herald.function_schema(watch.root), pg_backend_pid());
  tree text;
begin
  perform herald.create_function(function || '(herald.watch_definition)', 'returns text set search_path = pg_catalog, pg_temp',
    'begin return herald.condition_tree($1); end', (select relowner from pg_class where oid = watch.root));
  execute format('select %s($1)', function) into tree using watch;
  raise sqlstate 'HR002';
exception when sqlstate 'HR002' then
  return tree;
end
$$;

-- Whether one of Postgres' own functions can give another result for the same arguments. Most of its stable functions
-- depend only on settings, which a watch fixes.
create or replace function herald.is_changeable(id oid) returns boolean
language sql stable set search_path = pg_catalog, pg_temp as $$
  select provolatile = 'v' or provolatile = 's' and (
    proname ~ '^(now|(transaction|statement)_timestamp|version|ts_stat|mxid_age|to_reg.*|.*_user|.*_to_xml.*)$'
    or proname ~ '^(current|pg|has|txid|inet_(client|server)|row_security)_' and proname <> 'pg_typeof'
    or proname = 'age' and pronargs = 1
  )
  from pg_proc where oid = id
$$;

-- Whether a user's function that Postgres keeps as text could read more than its arguments, judged by its words.
create or replace function herald.may_read_more(id oid) returns boolean
language sql stable set search_path = pg_catalog, pg_temp as $$
  select function.prolang not in (select oid from pg_language where lanname in ('sql', 'plpgsql'))
    or regexp_replace(function.prosrc, '(distinct|extract[[:space:]]*[(][[:space:]]*[[:alnum:]_]+)[[:space:]]+from', '', 'gi')
      ~* '[[:<:]](from|table|execute|call|now|today|tomorrow|yesterday|localtime[[:alnum:]_]*|current_[[:alnum:]_]+|session_user)[[:>:]]'
    or exists (
      select from regexp_matches(lower(function.prosrc), '([[:alnum:]_]+)["[:space:]]*[(]', 'g') as hit
      join pg_proc as called on lower(called.proname) = hit[1] collate "C"
      where called.oid <> function.oid and called.provolatile <> 'i'
        and (called.pronamespace <> 'pg_catalog'::regnamespace or herald.is_changeable(called.oid))
    )
  from pg_proc as function where oid = id
$$;

-- The functions with these qualified names, with all their overloads.
create or replace function herald.named_functions(names text[]) returns oid[]
language sql stable set search_path = pg_catalog, pg_temp as $$
  select array(
    select p.oid from unnest(names) as name, parse_ident(name) as parts, pg_proc as p
    where proname = parts[2]::name and pronamespace = (select oid from pg_namespace where nspname = parts[1]::name)
  )
$$;

-- A digest of the present definitions of the views and functions that the condition reads through.
create or replace function herald.input_digest(watch herald.watch_definition) returns text
language sql stable set search_path = pg_catalog, pg_temp set quote_all_identifiers = off as $$
  select left(encode(sha256(convert_to(string_agg(definition, ';' order by definition collate "C"), getdatabaseencoding())), 'hex'), 16)
  from (
    select pg_get_viewdef(id) from unnest(herald.named_relations(watch.input_views)) as id
    union all
    select pg_get_functiondef(oid) from pg_proc where oid = any (herald.named_functions(watch.input_functions)) and prokind <> 'a'
  ) as definitions (definition)
$$;

do $$
begin
  execute 'alter function herald.input_digest ' || herald.fixed_settings(true, true);
end
$$;

-- The watch with its inputs filled in, from the `tree` of its condition.
create or replace function herald.with_inputs(watch herald.watch_definition, tree text) returns herald.watch_definition
language plpgsql stable set search_path = pg_catalog, pg_temp set quote_all_identifiers = off as $$
declare
  first_user_oid constant oid := 16384;
  owner oid := (select relowner from pg_class where oid = watch.root);
  relations oid[];
  functions oid[];
  trees text;
begin
  with recursive reached (is_relation, id, body) as (
    select null::boolean, null::oid, tree collate "C"
    union
    select hit[1] = 'relid', hit[2]::oid, case hit[1]
      when 'relid' then (select ev_action::text from pg_rewrite where ev_class = hit[2]::oid and ev_type = '1')
      else (select prosqlbody::text from pg_proc where oid = hit[2]::oid and oid >= first_user_oid)
    end
    from reached, regexp_matches(body, ':(relid|funcid|opfuncid|aggfnoid|winfnoid) ([0-9]+)', 'g') as hit
  )
  select array_agg(id) filter (where is_relation), array_agg(id) filter (where not is_relation), string_agg(body, ' ')
  into relations, functions, trees
  from reached;

  watch.unseen_input := coalesce(
    case
      when strpos(trees, '{SQLVALUEFUNCTION') > 0 then 'the clock or the session'
      -- Postgres reads these words once, when it parses them, as a date or a time.
      when watch.condition ~* '''[[:space:]]*(now|today|tomorrow|yesterday)[[:>:]]' and tree ~ ':consttype (1082|1083|1114|1184|1266) ' then 'the clock'
    end,
    (
      select min(case when oid < first_user_oid then proname || '()' else 'whatever ' || oid::regprocedure || ' reads' end)
      from pg_proc
      where oid = any (functions) and case
        when oid < first_user_oid then herald.is_changeable(oid)
        else provolatile <> 'i' and prosqlbody is null and herald.may_read_more(oid)
      end
    ),
    (
      select min(oid::regclass || ', which cannot have its trigger') from pg_class
      where oid in (select herald.table_tree(relation) from unnest(relations) as relation) and relkind <> 'v' and not (
        relkind in ('r', 'p') and oid >= first_user_oid and relnamespace <> 'herald'::regnamespace
        and pg_has_role(relowner, 'usage') and has_table_privilege(owner, oid, 'trigger')
      )
    )
  );
  select coalesce(array_agg(name order by name) filter (where relkind <> 'v' and watch.unseen_input is null), '{}'),
    array_agg(name order by name) filter (where relkind = 'v')
  into watch.input_tables, watch.input_views
  from pg_class, lateral (select format('%s.%I', relnamespace::regnamespace, relname) collate "C") as named (name)
  where oid = any (relations);
  select array_agg(distinct format('%s.%I', pronamespace::regnamespace, proname) collate "C") into watch.input_functions
  from pg_proc where oid = any (functions) and oid >= first_user_oid and probin is null;
  watch.input_digest := herald.input_digest(watch);
  return watch;
end
$$;

-- The tables that the condition reads, with their partitions and heirs.
create or replace function herald.input_members(watch herald.watch_definition) returns regclass[]
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  if coalesce(watch.input_tables, '{}') = '{}' then
    return '{}';
  end if;
  return array(select distinct herald.table_tree(input) from unnest(herald.named_relations(watch.input_tables)) as input);
end
$$;

grant execute on function
  herald.condition_tree, herald.condition_tree_as_owner, herald.is_changeable, herald.may_read_more,
  herald.named_functions, herald.input_digest, herald.with_inputs, herald.input_members
to public;
