-- Reads SQL as text: its tokens, its top level, and the order that it asks for. Every role may call these.

-- The tokens of `sql`, which together give it back. `kind` is space (comments too), string, word, value (such as $1)
-- or symbol. `word` is the name that a word stands for. A bracket has the `depth` of what is around it.
create or replace function herald.sql_tokens(sql text)
returns table (place integer, token text, kind text, word text, depth integer)
language plpgsql immutable set search_path = pg_catalog, pg_temp as $$
declare
  letter constant text := E'[^\\x01-\\x40\\x5b-\\x5e\\x60\\x7b-\\x7f]';
  simple constant text := E'^([ \\t\\n\\r\\f]+|--[^\\n\\r]*|[eE]''([^''\\\\]|\\\\.|'''')*''|(''[^'']*'')+|("[^"]*")+|'
    || format('[$][0-9]+|[0-9]+|[$](%1$s(%1$s|[0-9])*){0,1}[$]|%1$s(%1$s|[0-9$])*|.)', letter);
  rest text := sql collate "C";
  nesting integer := 0;
  comments integer;
  step text;
begin
  place := 0;
  while rest <> '' loop
    token := substring(rest from simple);
    if starts_with(rest, '/*') then
      token := '/*';
      comments := 1;
      while comments > 0 loop
        step := substr(rest, length(token) + 1);
        step := left(step, least(nullif(strpos(step, '/*'), 0), nullif(strpos(step, '*/'), 0)) + 1);
        exit when step is null;
        token := token || step;
        comments := comments + case when right(step, 2) = '/*' then 1 else -1 end;
      end loop;
      token := case when comments = 0 then token else '/' end;
    elsif token ~ '^[$].*[$]$' then
      token := left(rest, 2 * length(token) + strpos(substr(rest, length(token) + 1), token) - 1);
    end if;
    kind := case
      when token ~ E'^([ \\t\\n\\r\\f]|--|/[*])' then 'space'
      when token ~ '^[$][0-9]+$' then 'value'
      when token ~ '^([eE]{0,1}''|[$]).' then 'string'
      when token ~ '^".' or token ~ ('^' || letter) then 'word'
      else 'symbol'
    end;
    word := case when kind <> 'word' then null
      when starts_with(token, '"') then replace(substr(token, 2, length(token) - 2), '""', '"')
      else lower(token collate "C")
    end;
    nesting := nesting - (token in (')', ']'))::integer;
    depth := nesting;
    nesting := nesting + (token in ('(', '['))::integer;
    place := place + 1;
    return next;
    rest := substr(rest, length(token) + 1);
  end loop;
end
$$;

-- `sql` with `replacements[n]` in place of each $n.
create or replace function herald.with_values(sql text, replacements text[]) returns text
language sql immutable set search_path = pg_catalog, pg_temp as $$
  select string_agg(
    case when kind = 'value' then coalesce(replacements[substr(token, 2)::integer], token) else token end, '' order by place
  ) from herald.sql_tokens(sql)
$$;

-- `sql` with a filler in place of all that is quoted or in brackets, so that a plain search finds only its top level.
create or replace function herald.top_level(sql text) returns text
language sql immutable set search_path = pg_catalog, pg_temp as $$
  select string_agg(case
    when depth > 0 or kind = 'string' or starts_with(token, '"') then repeat('_', length(token))
    when kind = 'space' then repeat(' ', length(token))
    else token
  end, '' order by place) from herald.sql_tokens(sql)
$$;

-- Splits `sql` where its top level has `separator`, after taking off any brackets that are around all of it.
create or replace function herald.split_sql(sql text, separator text) returns text[]
language plpgsql immutable strict set search_path = pg_catalog, pg_temp as $$
declare
  top text := herald.top_level(sql);
  piece text;
  pieces text[] := '{}';
begin
  if top ~ '^[(]_*[)]$' then
    return herald.split_sql(substr(sql, 2, length(sql) - 2), separator);
  end if;
  foreach piece in array string_to_array(top, separator) loop
    pieces := pieces || left(sql, length(piece));
    sql := substr(sql, length(piece) + length(separator) + 1);
  end loop;
  return pieces;
end
$$;

-- One SELECT as a user saves or types it, without a byte order mark, a last semicolon or the space around it.
-- It raises for anything that could not stand in brackets inside another statement.
create or replace function herald.clean_query(sql text, value_count integer) returns text
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  problem text;
begin
  if starts_with(encode(convert_to(left(sql, 1), getdatabaseencoding()), 'hex'), 'efbbbf') then
    sql := substr(sql, case when getdatabaseencoding() = 'UTF8' then 2 else 4 end);
  end if;
  -- SQL that was copied from a web page has no-break spaces, which Postgres would take for letters.
  if getdatabaseencoding() in ('UTF8', 'LATIN1') then
    select string_agg(case when kind = 'word' and token !~ '^"' then replace(token, chr(160), ' ') else token end, '' order by place)
    into sql from herald.sql_tokens(sql);
  end if;
  with tokens as materialized (
    select * from herald.sql_tokens(sql)
  ), kept as (
    select * from tokens
    where place >= (select min(place) from tokens where kind <> 'space')
      and place <= (select max(place) from tokens where kind <> 'space' and token <> ';')
  )
  select string_agg(case when kind = 'space' then replace(token, E'\r\n', E'\n') else token end, '' order by place), case
    when count(*) = 0 then 'The query is empty. Give one SELECT.'
    when bool_or(token = ';') then 'The query has several statements. Give one SELECT.'
    when min(depth) < 0 or count(*) filter (where token = '(') <> count(*) filter (where token = ')')
      or bool_or(token in ('''', '"')) then 'The query has a bracket or a quote without its partner.'
    when (array_agg(word order by place) filter (where kind = 'word'))[1] not in ('select', 'with', 'values', 'table')
      then 'A live query only reads. Give one SELECT.'
    when bool_or(case when kind = 'value' then substr(token, 2)::numeric not between 1 and value_count end)
      then format('The query uses a $n that the channel does not give: it has %s. Add a {name} to the channel for each.',
        case value_count when 1 then 'one value' else value_count || ' values' end)
  end into sql, problem from kept;
  if problem is not null then
    raise exception '%', problem using errcode = 'invalid_parameter_value';
  end if;
  return sql;
end
$$;

-- Whether the query has an ORDER BY of its own. `columns` are the output columns that it sorts by, or null if it may
-- sort by anything else.
create or replace function herald.query_order(sql text, outputs text[], out is_ordered boolean, out columns text[])
language plpgsql immutable set search_path = pg_catalog, pg_temp as $$
declare
  name constant text := '([a-z_][a-z0-9_]*|"[^"]+")';
  plain text := (
    select string_agg(case when kind = 'space' then ' ' when token ~ '^"' or kind <> 'word' then token else word end, '' order by place)
    from herald.sql_tokens(sql)
  );
  top text;
  selected text[];
  item text;
  output text;
begin
  plain := btrim((herald.split_sql(plain, ';'))[1]);
  top := herald.top_level(plain);
  is_ordered := top ~ E'\\morder +by\\M';
  if not is_ordered then
    return;
  end if;
  selected := array(
    select btrim(regexp_replace(part, '^ *select( +distinct){0,1} ', ''))
    from length((regexp_split_to_array(top, E'\\mselect\\M'))[1]) as start,
      length((regexp_split_to_array(substr(top, start + 1), E'\\mfrom\\M'))[1]) as width,
      unnest(herald.split_sql(substr(plain, start + 1, width), ',')) as part
  );
  plain := substr(plain, length(substring(top from E'^.*\\morder +by\\M')) + 1);
  plain := left(plain, length(regexp_replace(right(top, length(plain)), E'\\m(limit|offset|fetch)\\M.*', '')));
  foreach item in array herald.split_sql(' ' || plain, ',') loop
    item := btrim(regexp_replace(item, '( +(asc|desc)){0,1}( +nulls +(first|last)){0,1} *$', ''));
    output := case
      when item ~ '^[0-9]{1,4}$' then outputs[item::integer]
      when item ~ format('^%s$', name) then
        case when btrim(item, '"') = any (outputs) or '*' = any (selected) then btrim(item, '"') end
      when item ~ format('^%1$s[.]%1$s$', name) and selected && array[item, split_part(item, '.', 1) || '.*']
        then (parse_ident(item))[2]
      else (
        select btrim(substring(substr(one, length(item) + 1) from format('^ +as +(%s)$', name)), '"') as alias
        from unnest(selected) as one where starts_with(one, item || ' ') order by alias limit 1
      )
    end;
    if (output = any (outputs)) is not true then
      columns := null;
      return;
    end if;
    columns := columns || output;
  end loop;
end
$$;

grant execute on function
  herald.sql_tokens, herald.with_values, herald.top_level, herald.split_sql, herald.clean_query, herald.query_order
to public;
