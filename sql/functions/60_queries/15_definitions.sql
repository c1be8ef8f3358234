-- Where a live query is stored, and whose rights its parts run with.
--
-- A query is up to three SECURITY DEFINER functions, whose names start with herald_query_ and a digest of its template:
--   the keeper   holds the definition and compiles it. It belongs to the role that defined the query.
--   the runner   runs the query. It belongs to the query's `role`, or else to the definer.
--   the router   follows changed rows to keys and channels. It belongs to the definer, who owns the tables.
-- So Postgres itself decides who may replace or drop a query, a dump holds it, and no SQL of a user's ever runs with
-- the rights of the worker or of the schema's owner. A keeper counts only while its owner may publish.

create or replace function herald.query_name(template text) returns text
language sql stable set search_path = pg_catalog, pg_temp
return 'herald_query_' || left(encode(sha256(convert_to(template, getdatabaseencoding())), 'hex'), 16);

create or replace function herald.keeper_body(definition jsonb) returns text
language sql immutable set search_path = pg_catalog, pg_temp
return format('begin return herald.compile_query($q$%s$q$); end', replace(definition::text, '$', E'\\u0024'));

-- The definition in a keeper's body, or null if the body is anything but what herald.watch_query writes.
create or replace function herald.kept_definition(body text) returns jsonb
language plpgsql immutable set search_path = pg_catalog, pg_temp as $$
declare
  definition jsonb;
begin
  definition := split_part(body, '$q$', 2);
  return case when herald.keeper_body(definition) = body then definition end;
exception when data_exception then
  return null;
end
$$;

-- Each query's keeper. Should two have one name, the older counts.
create or replace view herald.query_definitions as
select distinct on (1)
  proname::text collate "C" as name,
  definition ->> 'template' as template,
  definition,
  pg_proc.oid as keeper,
  nspname as home,
  proowner as definer
from pg_proc
join pg_namespace on pg_namespace.oid = pronamespace
cross join herald.kept_definition(prosrc) as definition
where proname ~ '^herald_query_[0-9a-f]{16}$' and not starts_with(nspname, 'pg_')
  and has_function_privilege(proowner, 'herald.publish(text, text)'::regprocedure::oid, 'execute')
  and proname = herald.query_name(definition ->> 'template')
order by 1, pg_proc.oid;

-- Whether `signature` runs as its own owner and, if `body` is given, has that body. It raises otherwise. An owner can
-- alter a function to run as its caller, so this is asked in the statement that makes the call.
create or replace function herald.runs_as_owner(signature text, result text, body text default null) returns boolean
language plpgsql stable set search_path = pg_catalog, pg_temp set quote_all_identifiers = off as $$
declare
  source text := pg_get_functiondef(signature::regprocedure);
  opening text := format(E'CREATE OR REPLACE FUNCTION %s\n RETURNS %s\n LANGUAGE plpgsql\n', signature, result);
begin
  if (starts_with(source, opening || E' STABLE SECURITY DEFINER\n') and body is null
    or starts_with(source, opening || E' SECURITY DEFINER\n') and body = (
      select substring(source from E'\nAS [$]functionx*[$](.*)[$]functionx*[$]\n$')
    )) is not true
  then
    raise exception 'A function of the query has been altered. Define the query again.'
      using errcode = 'object_not_in_prerequisite_state';
  end if;
  return true;
end
$$;

-- Creates a function of a query for `owner`, in place of any other with that signature. Only the schema's owner may
-- call it. To own a function, a role needs CREATE on its schema, which it is lent for the length of one statement.
create or replace function herald.create_query_function(home name, signature text, clauses text, body text, owner name)
returns void
language plpgsql set search_path = pg_catalog, pg_temp set client_min_messages = error as $$
declare
  target text := format('%I.%s', home, signature);
  lends boolean := not has_schema_privilege(owner, home, 'create')
    and not (select rolsuper from pg_roles where rolname = current_user);
begin
  execute format('drop function if exists %s', target);
  perform herald.create_function(target, clauses, body, quote_ident(current_user)::regrole);
  if owner <> current_user then
    execute format('grant execute on function %s to %s', target, herald.schema_owner());
    if lends then
      perform pg_advisory_xact_lock(hashtextextended('herald.lend ' || home, 0));
      execute format('grant create on schema %I to %I', home, owner);
      if not has_schema_privilege(owner, home, 'create') then
        raise exception 'The role % must own a function in the schema %. Define the query as the owner of that schema.',
          owner, home using errcode = 'insufficient_privilege';
      end if;
    end if;
    execute format('alter function %s owner to %I', target, owner);
    if lends then
      execute format('revoke create on schema %I from %I', home, owner);
    end if;
  end if;
  -- A change of owner takes the old owner's grants with it.
  if pg_has_role(owner, 'usage') then
    execute format('grant execute on function %s to %s', target, herald.schema_owner());
  end if;
  if not has_function_privilege(herald.schema_owner(), target, 'execute') then
    raise exception 'The definer must have the rights of the role %. Run: grant % to % with inherit true;',
      owner, quote_ident(owner), quote_ident(current_user) using errcode = 'insufficient_privilege';
  end if;
end
$$;

-- Drops those functions of a query that are not `kept`, as far as the caller may.
create or replace function herald.drop_query_functions(name text, kept text[] default '{}') returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  function regprocedure;
begin
  for function in
    select pg_proc.oid from pg_proc join pg_namespace on pg_namespace.oid = pronamespace
    where starts_with(proname, name) and format('%I.%I', nspname, proname) <> all (kept)
      and (pg_has_role(proowner, 'usage') or pg_has_role(nspowner, 'usage')) and has_schema_privilege(pronamespace, 'usage')
  loop
    execute format('drop function %s', function);
  end loop;
end
$$;

-- Takes the queries' functions from PUBLIC, as far as the caller may. A restore without privileges gives them to it.
create or replace function herald.reset_query_rights() returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  function regprocedure;
begin
  for function in select oid from pg_proc where proname ~ '^herald_query_[0-9a-f]{16}' and pg_has_role(proowner, 'usage') loop
    execute format('revoke all on function %1$s from public; grant execute on function %1$s to %2$s', function, herald.schema_owner());
  end loop;
end
$$;

-- The search path of a definition.
create or replace function herald.query_path(definition jsonb) returns text
language sql immutable set search_path = pg_catalog, pg_temp as $$
  select concat_ws(', ', 'pg_catalog', string_agg(quote_ident(name), ', ' order by place), 'pg_temp')
  from jsonb_array_elements_text(definition -> 'schemas') with ordinality as listed (name, place)
$$;

grant execute on function
  herald.query_name, herald.keeper_body, herald.kept_definition, herald.create_query_function,
  herald.drop_query_functions, herald.query_path
to public;
