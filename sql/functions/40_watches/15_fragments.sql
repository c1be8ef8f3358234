-- Pieces of SQL and of messages that the compiler, the general path and the reader of rows share, so that all three
-- spell a row alike. `source` is the SQL name of a row, such as new. Names and values are always quoted.
--
-- The SQL may run under the search path of a watch's condition, where pg_catalog comes first. A function with no
-- exact match there could be taken from another schema, so those are qualified.

-- The start of a message, up to the value of its key.
create or replace function herald.message_head(op text, root regclass) returns text
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  names text[] := parse_ident(root::text);
begin
  return format('{"op":"%s","schema":%s,"table":%s,"key":', op, to_json(names[1]), to_json(names[2]));
end
$$;

-- The last field of a NOTIFY message. Postgres folds a transaction's equal notifications into one, so each is numbered.
create or replace function herald.seq_field() returns text
language sql
return ',"seq":' || set_config(
  'herald.seq', (coalesce(nullif(current_setting('herald.seq', true), '')::bigint, 0) + 1)::text, true
);

-- The last field of a message from a watch with rows.
create or replace function herald.txid_field() returns text
language sql
return ',"txid":"' || pg_current_xact_id()::text || '"';

-- The end of one message of this watch.
create or replace function herald.message_end(watch herald.watch_definition) returns text
language sql
return case
  when not watch.durable then herald.seq_field()
  when watch.rows then herald.txid_field()
  else ''
end || '}';

-- The watch's channel with {1}, {2} and so on in place of its columns.
create or replace function herald.template(watch herald.watch_definition) returns text
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  texts text[] := regexp_split_to_array(watch.channel, '[{][^{}]+[}]');
  template text := texts[1];
begin
  for i in 2 .. cardinality(texts) loop
    template := template || '{' || i - 1 || '}' || texts[i];
  end loop;
  return template;
end
$$;

-- The columns that a watch sends, each once and by its present name. Null stands for all.
create or replace function herald.sent_columns(watch herald.watch_definition) returns text[]
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  if watch.columns is null then
    return null;
  end if;
  return array(
    select name from unnest(herald.current_names(watch, watch.columns)) with ordinality as named (name, place)
    where name is not null group by name order by min(place)
  );
end
$$;

-- SQL for the JSON text of these columns, or of the whole row if `names` is null.
create or replace function herald.object_sql(root regclass, names text[], source text) returns text
language sql stable set search_path = pg_catalog, pg_temp as $$
  select case when names is null then format('pg_catalog.to_json(%s.*)::text', source) else coalesce(
    string_agg(
      quote_literal(case place when 1 then '{' else ',' end || to_json(name)::text || ':') || ' || ' || format(
        case when type in ('smallint', 'integer', 'bigint', 'boolean') then 'coalesce(%s.%I::text, ''null'')'
        else 'coalesce(pg_catalog.to_json(%s.%I)::text, ''null'')' end,
        source, name
      ),
      ' || ' order by place
    ) || ' || ''}''',
    '''{}'''
  ) end
  from unnest(names, herald.column_types(root, names)) with ordinality as named (name, type, place)
$$;

-- SQL for the text that a column gives to a channel, before it is escaped. A null name is a dropped column.
create or replace function herald.part_sql(root regclass, name text, source text) returns text
language sql stable set search_path = pg_catalog, pg_temp
return case
  when name is null then 'null::text'
  when (herald.column_types(root, array[name]))[1] in ('smallint', 'integer', 'bigint', 'uuid', 'text', 'character varying')
    then format('%s.%I::text', source, name)
  else format('(pg_catalog.to_jsonb(%s.%I) #>> ''{}''::text[]) collate "C"', source, name)
end;

-- SQL for the array of those texts, as herald.fill_channel takes it.
create or replace function herald.parts_sql(root regclass, names text[], source text) returns text
language sql stable set search_path = pg_catalog, pg_temp as $$
  select format('array[%s]::text[]', string_agg(herald.part_sql(root, name, source), ', ' order by place))
  from unnest(names) with ordinality as named (name, place)
$$;

-- SQL for a row's channel. It is right unless it is too long, when only herald.fill_channel knows the name.
create or replace function herald.channel_sql(watch herald.watch_definition, source text) returns text
language sql stable set search_path = pg_catalog, pg_temp as $$
  select string_agg(nullif(concat_ws(' || ',
    quote_literal(nullif(fixed, '')),
    case
      when type in ('smallint', 'integer', 'bigint', 'uuid')
        then format('coalesce(%s, ''%%null'')', herald.part_sql(watch.root, name, source))
      when place <= cardinality(names) then format('herald.escape(%s)', herald.part_sql(watch.root, name, source))
    end
  ), ''), ' || ' order by place)
  from herald.current_names(watch, watch.channel_columns) as names,
    unnest(regexp_split_to_array(watch.channel, '[{][^{}]+[}]'), names, herald.column_types(watch.root, names))
      with ordinality as piece (fixed, name, type, place)
$$;

-- A query that gives one row if `source` meets the condition. Renamed columns still answer to their old names.
create or replace function herald.condition_sql(watch herald.watch_definition, source text) returns text
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  return (
    select format(
      E'select true from (select %s) as %I where (\n%s\n)',
      string_agg(format('%s.%I as %I', source, coalesce(present, name), name), ', ') filter (where present is not null),
      watch.alias,
      watch.condition
    )
    from unnest(watch.condition_columns, herald.current_names(watch, watch.condition_columns)) as named (name, present)
  );
end
$$;

-- The search path of a watch's condition, quoted afresh, with `extra` schemas after its own.
create or replace function herald.search_path(watch herald.watch_definition, extra text default null) returns text
language sql stable set search_path = pg_catalog, pg_temp as $$
  select concat_ws(', ', 'pg_catalog', string_agg(quote_ident(name), ', ' order by place), extra, 'pg_temp')
  from regexp_matches(watch.search_path, '(("[^"]*")+|[^", ]+)', 'g') with ordinality as listed (hit, place),
    unnest(parse_ident(hit[1])) as name
  where name not in ('pg_catalog', 'pg_temp')
$$;

-- SQL that tests whether two rows have one key, in a way that the key's index can answer.
create or replace function herald.same_key_sql(root regclass, one text, other text) returns text
language sql stable set search_path = pg_catalog, pg_temp as $$
  select string_agg(format('%s.%I%s %s %s.%I%s', one, name, comparing_cast, equals, other, name, comparing_cast), ' and ')
  from herald.key_parts(root)
$$;

-- SQL that tests whether two rows store the same bytes in these columns, or in all if none is named. It needs no
-- equality operator, and no setting changes its answer.
create or replace function herald.same_values_sql(names text[], one text, other text) returns text
language sql stable set search_path = pg_catalog, pg_temp as $$
  select format('pg_catalog.record_image_eq(%s, %s)',
    coalesce('row(' || string_agg(format('%s.%I', one, name), ', ') || ')', one),
    coalesce('row(' || string_agg(format('%s.%I', other, name), ', ') || ')', other))
  from unnest(names) as name
$$;

grant execute on function
  herald.message_head, herald.seq_field, herald.txid_field, herald.message_end, herald.template, herald.sent_columns,
  herald.object_sql, herald.part_sql, herald.parts_sql, herald.channel_sql, herald.condition_sql, herald.search_path,
  herald.same_key_sql, herald.same_values_sql
to public;
