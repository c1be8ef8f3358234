-- Access rules: functions of the user's that say who may hear a channel, and the recheck that asks them again.

-- The regular expression for the channels and patterns that a template covers, with a group for each of its values.
-- `shape` is the template as herald.parse_channel gives it. No group matches a wildcard, so a pattern is covered only
-- where the template has a wildcard that is at least as wide.
create or replace function herald.rule_matcher(shape text) returns text
language plpgsql immutable set search_path = pg_catalog, pg_temp as $$
declare
  parts text[] := string_to_array(shape, '.');
  part text;
begin
  for i in 1 .. cardinality(parts) loop
    part := parts[i];
    if part = '*' then
      parts[i] := '[^.>]*';
    elsif part = '>' and i = cardinality(parts) then
      parts[i] := '.*';
    elsif part ~ '[*>]' then
      raise exception 'A rule''s template may have "*" only as a whole part, and ">" only as the last.'
        using errcode = 'invalid_parameter_value';
    else
      part := regexp_replace(part, '([!-/;-@[-^|~])', E'\\\\\\1', 'g');
      parts[i] := regexp_replace(part, '[{][0-9]+[}]', '([^.*>{]+)');
    end if;
  end loop;
  return '^' || array_to_string(parts, '[.]') || '$';
end
$$;

-- The functions that could serve a rule with this many values: they take those and the claims, and return a boolean.
create or replace function herald.rule_functions(function_name name, value_count integer) returns setof pg_proc
language sql stable set search_path = pg_catalog, pg_temp as $$
  select * from pg_proc
  where proname = function_name and pronargs = value_count + 1 and prokind = 'f' and provariadic = 0
    and prorettype = 'boolean'::regtype and not proretset and proargtypes[value_count] = 'jsonb'::regtype
$$;

-- Each rule with its function, which is found by name so that it survives a restore, or being dropped and made again.
-- `statement` calls it with the values as $1 and the claims as $2. A value must be spelled as its type spells it, since
-- 007 would otherwise pass for 7 and open another channel.
create or replace function herald.resolved_rules()
returns table (template text, function_name text, function_id oid, matcher text, search_path text, statement text)
language sql stable set search_path = pg_catalog, pg_temp as $$
  select rule.template, format('%I.%I', rule.function_schema, rule.function_name), found.oid, rule.matcher,
    rule.search_path,
    case when found.oid is not null then (
      select format(
        'select case when %s then %I.%I(%s) end',
        coalesce(string_agg(format('to_jsonb(%s) #>> ''{}'' is not distinct from $1[%s]', value, n), ' and '), 'true'),
        rule.function_schema, rule.function_name, concat(string_agg(value || ', ', '' order by n), '$2')
      )
      from generate_series(1, rule.value_count) as n,
        format('$1[%s]::%s', n, format_type(found.proargtypes[n - 1], -1)) as value
    ) end
  from herald.access_rules as rule
  left join lateral (
    select candidate.oid, candidate.proargtypes, count(*) over () as candidates
    from herald.rule_functions(rule.function_name, rule.value_count) as candidate
    join pg_namespace on pg_namespace.oid = candidate.pronamespace and nspname = rule.function_schema
  ) as found on found.candidates = 1
  order by rule.template
$$;

create or replace view herald.rules as
select
  rule.template,
  rule.function_name as function,
  case when prosecdef then pg_get_userbyid(proowner) end as runs_as,
  case when pg_proc.oid is null then
    'The function is missing, has another signature, or has an overload with as many arguments.'
  end as problem
from herald.resolved_rules() as rule
left join pg_proc on pg_proc.oid = rule.function_id;

-- Makes the gateways ask the rules again for a token's `sub`, or with null for everyone, if this transaction commits.
-- It cannot know which mode they are in, so it takes both ways. Neither carries the subject itself.
create or replace function herald.recheck(subject text default null) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  digest text := herald.digest(subject);
  number bigint;
begin
  insert into herald.pending_rechecks (subject) values (digest) returning id into number;
  -- Without durable mode no sequencer empties the table. Old rows then give way to one that stands for everyone.
  if number % 1000 = 0 and current_setting('transaction_isolation') = 'read committed' then
    delete from herald.pending_rechecks where id in (
      select id from herald.pending_rechecks where written_at < now() - interval '1 hour' for update skip locked
    );
    if found then
      insert into herald.pending_rechecks (subject) values (null);
    end if;
  end if;
  perform pg_notify('herald.recheck', case when digest is null then 'null' else json_build_array(digest)::text end);
  notify "herald.wake";
end
$$;

-- The same for a subject that is a uuid or a number.
create or replace function herald.recheck(subject anynonarray) returns void
language sql set search_path = pg_catalog, pg_temp as $$
  select herald.recheck(subject::text)
$$;

-- Takes the committed rechecks as the payload of one message, or gives null if there are none. The sequencer calls it
-- after choosing a batch and numbers it first, so no message that was committed after a recheck comes before it.
create or replace function herald.take_rechecks() returns text
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  max_subjects constant integer := 10000;
  payload text;
begin
  with taken as (delete from herald.pending_rechecks where id > 0 returning subject)
  select case
    when bool_or(subject is null) or count(distinct subject) > max_subjects then 'null'
    else json_agg(distinct subject)::text
  end into payload
  from taken;
  return payload;
end
$$;

-- herald.allow's work, given the schemas of its caller's search path.
create or replace function herald.store_rule(template text, function_name text, schemas name[]) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  parsed record;
  names text[];
  homes name[];
begin
  if template is null or function_name is null then
    raise exception 'A rule needs a template and a function, as in herald.allow(''orders.{tenant}'', ''may_see_orders'').'
      using errcode = 'null_value_not_allowed';
  end if;
  template := btrim(template, E' \t\r\n');
  parsed := herald.parse_channel(template, true);
  names := parse_ident(function_name, false);
  schemas := array(select name from unnest(schemas) as name where not starts_with(name, 'pg_'));
  homes := array(
    select nspname
    from herald.rule_functions(names[cardinality(names)]::name, cardinality(parsed.names)) as candidate
    join pg_namespace on pg_namespace.oid = candidate.pronamespace
    where case when cardinality(names) > 1 then nspname = names[cardinality(names) - 1] else nspname = any (schemas) end
    order by array_position(schemas, nspname)
  );
  if homes[1] is null then
    raise exception 'No function % fits the template "%". It must take % and return boolean.', function_name, template,
      concat(array_to_string(parsed.names || ''::text, ', '), 'claims jsonb')
      using errcode = 'undefined_function';
  elsif homes[1] = homes[2] then
    raise exception 'Several functions named % fit the template "%". Give the rule''s function a name of its own.',
      function_name, template using errcode = 'ambiguous_function';
  end if;

  insert into herald.access_rules as old
    (shape, template, matcher, value_count, function_schema, function_name, search_path)
  values (
    parsed.template, template, herald.rule_matcher(parsed.template), cardinality(parsed.names), homes[1],
    names[cardinality(names)],
    concat('pg_catalog, ', (select string_agg(format('%I, ', name), '') from unnest(schemas) as name), 'pg_temp')
  )
  on conflict (shape) do update
  set template = excluded.template, function_schema = excluded.function_schema,
    function_name = excluded.function_name, search_path = excluded.search_path
  where old is distinct from excluded;
  -- The rule may replace one that allowed more. Running the same call at each start changes nothing, and costs nothing.
  if found then
    perform herald.recheck();
  end if;
end
$$;

-- Lets `function` decide who may hear the channels of `template`, in place of any earlier rule for that template.
-- It has no search path of its own, because the function's name, and the names in its body, are those of the caller's.
create or replace function herald.allow(template text, function text) returns void
language sql
return herald.store_rule($1, $2, pg_catalog.current_schemas(false));

-- Removes a rule, which ends the subscriptions that nothing else allows. It says whether there was one.
create or replace function herald.disallow(template text) returns boolean
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  delete from herald.access_rules
  where shape = (herald.parse_channel(btrim(disallow.template, E' \t\r\n'), true)).template;
  if not found then
    return false;
  end if;
  perform herald.recheck();
  return true;
end
$$;

grant execute on function herald.rule_functions, herald.resolved_rules to public;
