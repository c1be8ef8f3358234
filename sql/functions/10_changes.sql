-- The parts that the triggers of a watched table are built from. All but herald.log_change run with the
-- caller's rights, and so are open to every role.

-- The longest channel and payload of each mode.
create or replace function herald.max_channel_bytes(durable boolean) returns integer
language sql immutable parallel safe set search_path = pg_catalog, pg_temp
return case when durable then 255 else 63 end;

create or replace function herald.max_payload_bytes(durable boolean) returns integer
language sql immutable parallel safe set search_path = pg_catalog, pg_temp
return case when durable then 1048576 else 7999 end;

-- Stands for text that is too long for a channel: 23 bytes that no escaped value can equal.
create or replace function herald.digest(value text) returns text
language sql stable parallel safe set search_path = pg_catalog, pg_temp
return '%#' || translate(left(encode(sha256(convert_to(value, 'UTF8')), 'base64'), 21), '+/', '-_');

-- Fills {1}, {2} and so on with `parts`. Different values always give different channels, and a value never spans
-- dotted parts or reads as a wildcard, which is what keeps one tenant's rows from another.
create or replace function herald.fill_channel(template text, parts text[], durable boolean) returns text
language plpgsql stable parallel safe set search_path = pg_catalog, pg_temp as $$
declare
  escaped text[];
  channel text;
  longest integer;
begin
  for i in 1 .. cardinality(parts) loop
    escaped[i] := case
      when parts[i] is null then '%null'
      when parts[i] = '' then '%empty'
      else replace(replace(replace(replace(replace(parts[i],
        '%', '%25'), '.', '%2E'), '*', '%2A'), '>', '%3E'), '{', '%7B')
    end;
  end loop;

  loop
    channel := template;
    longest := 1;
    for i in 1 .. cardinality(parts) loop
      channel := replace(channel, '{' || i || '}', escaped[i]);
      if octet_length(escaped[i]) > octet_length(escaped[longest]) then
        longest := i;
      end if;
    end loop;
    if octet_length(channel) <= herald.max_channel_bytes(durable) then
      return channel;
    end if;
    exit when coalesce(octet_length(escaped[longest]), 0) <= octet_length(herald.digest(''));
    escaped[longest] := herald.digest(escaped[longest]);
  end loop;
  return split_part(template, '{', 1) || herald.digest(channel);
end
$$;

-- The channel of a row that is given as JSON. Null for no row.
create or replace function herald.row_channel(template text, names text[], item jsonb, durable boolean) returns text
language plpgsql stable strict parallel safe set search_path = pg_catalog, pg_temp as $$
declare
  parts text[];
begin
  for i in 1 .. cardinality(names) loop
    parts[i] := item ->> names[i];
  end loop;
  return herald.fill_channel(template, parts, durable);
end
$$;

-- The channels that a table's rows are on. It raises if the caller may not see every row, since the tenants that
-- it misses would lose theirs to a truncate without being told.
create or replace function herald.occupied_channels(relation regclass, template text, names text[], durable boolean)
returns text[]
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  isolation text := current_setting('transaction_isolation');
  channels text[];
begin
  if cardinality(names) = 0 then
    return array[template];
  elsif row_security_active(relation) then
    raise exception 'row-level security may hide rows' using errcode = 'insufficient_privilege';
  elsif isolation not like 'read %' then
    raise exception 'a % snapshot may hide rows', isolation using errcode = 'invalid_transaction_state';
  end if;
  execute format(
    'select array(select herald.fill_channel($1, parts, $2) '
    'from (select distinct array[%s] as parts from %s %s) as occupied)',
    (
      select string_agg(coalesce('to_jsonb(' || quote_ident(name) || ') #>> ''{}''', 'null'), ', ')
      from unnest(names) as name
    ),
    (select case when relkind <> 'p' then 'only' end from pg_class where oid = relation),
    relation
  ) into channels using template, durable;
  return channels;
exception when others then
  raise exception 'pgherald: a truncate of % could not tell every channel: %. Use DELETE, or truncate in READ '
    'COMMITTED as a role that sees every row.', relation, sqlerrm
    using errcode = sqlstate, hint = 'If listeners need not hear of truncates, leave them out of the watch''s operations.';
end
$$;

-- The named columns of a row that is given as JSON. Null for no row.
create or replace function herald.pick(item jsonb, names text[]) returns jsonb
language plpgsql stable strict parallel safe set search_path = pg_catalog, pg_temp as $$
declare
  name text;
  picked jsonb := '{}';
begin
  foreach name in array names loop
    picked := picked || jsonb_build_object(name, item -> name);
  end loop;
  return picked;
end
$$;

-- The columns of the primary key or, failing that, of the replica identity index.
create or replace function herald.key_columns(relation regclass) returns text[]
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  numbers int2[];
begin
  select (indkey::int2[])[0 : indnkeyatts - 1] into numbers
  from pg_index
  where indrelid = relation and (indisprimary or indisreplident)
  order by indisprimary desc;
  return array(
    select attname::text from pg_attribute where attrelid = relation and attnum = any (numbers) order by attnum
  );
end
$$;

-- Tells a table from its copy in a restored database, where its OID alone could be the same by chance.
create or replace function herald.origin(root regclass) returns text
language sql stable set search_path = pg_catalog, pg_temp
return root::oid::text || '/' || 'herald.migrations'::regclass::oid::text;

-- What the columns in a list of the watch are called now: the same or, after a rename, what stands in their
-- position. A dropped one is null. A restore may shift positions, so they count only where they were noted.
create or replace function herald.current_names(watch jsonb, root regclass, list text) returns text[]
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  positions jsonb;
begin
  if jsonb_typeof(watch -> list) is distinct from 'array' then
    return null;
  elsif watch ->> 'origin' = herald.origin(root) then
    positions := watch -> 'positions';
  end if;
  return array(
    select (
      select attname::text
      from pg_attribute
      where attrelid = root and not attisdropped and (attname = name or attnum = (positions ->> name)::int2)
      order by attname = name desc
      limit 1
    )
    from jsonb_array_elements_text(watch -> list) with ordinality as named (name, place)
    order by place
  );
end
$$;

-- The watched table, for a trigger on `relation`: that or an ancestor. Null once `relation` is detached.
create or replace function herald.watched_table(watch jsonb, relation regclass) returns regclass
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  prefix text := watch ->> 'prefix';
begin
  if exists (
    select from pg_trigger
    where tgrelid = relation and tgname in (prefix || 'rows', prefix || 'truncate') and tgparentid = 0
  ) then
    return relation;
  end if;
  return (select max(herald.watched_table(watch, inhparent)::oid) from pg_inherits where inhrelid = relation);
end
$$;

-- A table with all its partitions and heirs.
create or replace function herald.family(root regclass) returns setof regclass
language sql stable set search_path = pg_catalog, pg_temp as $$
  with recursive family (member) as (
    select root::oid
    union
    select inhrelid from pg_inherits join family on inhparent = member
  )
  select member::regclass from family
$$;

-- A query that tests the condition on the row $1, where renamed columns still answer to their old names.
create or replace function herald.condition_query(watch jsonb, root regclass) returns text
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  return (
    select format(
      E'select true from (select %2$s) as %3$I where (\n%1$s\n)',
      watch ->> 'condition',
      string_agg(format('($1).%I as %I', present, name), ', ') filter (where present is not null),
      watch ->> 'alias'
    )
    from rows from (
      jsonb_array_elements_text(watch -> 'conditionColumns'),
      unnest(herald.current_names(watch, root, 'conditionColumns'))
    ) as named (name, present)
  );
end
$$;

-- Whether a row meets the condition, with names looked up as they were for herald.watch. Null if it raises.
create or replace function herald.meets(item anyelement, watch jsonb, root regclass) returns boolean
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  query text := watch ->> 'conditionQuery';
  met boolean;
begin
  for try in 1 .. 2 loop
    begin
      if try = 2 then
        query := herald.condition_query(watch, root);
      end if;
      perform set_config('search_path', watch ->> 'searchPath', true);
      execute query into met using item;
      return met is true;
    exception when others then
      if try = 2 then
        raise warning 'pgherald: the condition on % failed, so only the row''s key is sent: %', root, sqlerrm;
      end if;
    end;
  end loop;
  return null;
end
$$;

-- Reads a row column by column, for one that to_jsonb refuses whole: json with \u0000, a cast that raises, a
-- value past jsonb's size. Such a column is left out, unless it is in `needed`, where its text will do.
create or replace function herald.salvage(item anyelement, needed text[], wanted text[]) returns jsonb
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  name text;
  reading text;
  value jsonb;
  saved jsonb := '{}';
begin
  foreach name in array array_remove(needed || wanted, null) loop
    foreach reading in array array['($1).%I', 'concat(($1).%I)'] loop
      begin
        execute format('select jsonb_build_object(%L, ' || reading || ')', name, name) into value using item;
        if octet_length((saved || value)::text) <= herald.max_payload_bytes(true) or name = any (needed) then
          saved := saved || value;
        end if;
        exit;
      exception when others then
        exit when array_position(needed, name) is null;
      end;
    end loop;
  end loop;
  return saved;
end
$$;

grant execute on function
  herald.max_channel_bytes, herald.max_payload_bytes, herald.digest, herald.fill_channel, herald.row_channel,
  herald.occupied_channels, herald.pick, herald.key_columns, herald.origin, herald.current_names,
  herald.watched_table, herald.family, herald.condition_query, herald.meets, herald.salvage
to public;

-- Moves what the trigger before it has left in two settings to the log. That trigger runs as the writer, since
-- turning a row into JSON can run users' code (a cast, a condition). This one has the schema owner's rights, and
-- handles only text. The right to execute it is the right to make a durable watch.
create or replace function herald.log_change() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  channels text[];
  payloads text[];
  channel text;
  ignored text;
begin
  if current_setting('herald.channels', true) = 'own' then
    ignored := herald.append(tg_argv[0], current_setting('herald.payloads'));
  elsif current_setting('herald.channels', true) not in ('', '{}') then
    channels := current_setting('herald.channels');
    foreach channel in array channels loop
      -- A table's owner can slip a trigger in between, but gains no channel that the watch does not have.
      if channel <> tg_argv[0]
        and (strpos(tg_argv[0], '{') = 0 or not starts_with(channel, split_part(tg_argv[0], '{', 1)))
      then
        raise exception 'pgherald: the channel "%" is not one of this watch.', channel
          using errcode = 'insufficient_privilege';
      end if;
    end loop;
    payloads := string_to_array(current_setting('herald.payloads'), E'\x1e');
    for i in 1 .. cardinality(channels) loop
      -- A truncate has one payload for all its channels.
      ignored := herald.append(channels[i], coalesce(payloads[i], payloads[1]));
    end loop;
  end if;
  -- The writer can read a setting, and may have no right to read the row.
  ignored := set_config('herald.payloads', '', true) || set_config('herald.channels', '', true);
  return null;
end
$$;

revoke execute on function herald.log_change from public;
