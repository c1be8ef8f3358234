-- The triggers of a watched table, which turn each change into messages. They run as the writer.
--
-- A watch is stored nowhere but in its triggers' arguments, so it is dumped, restored and dropped with its table.
-- The first is the whole watch. The others spare a write the catalog, until the table is altered:
--   0  the watch, as JSON                       7  the watched table, or '' if it is the trigger's own
--   1  whether it is durable                    8  the OID of the key's index
--   2  the channel, with {1}, {2} for values    9  how that index's definition ends
--   3  the key's columns                       Only where herald.report_rows may take its short way:
--   4  the columns to send, or '' for all      10  the schema, and 11 the table, or '' where 7 names it
--   5  the columns in the channel              12  the one column in the channel, or ''
--   6  whether it has a condition              13  and on: a message up to a whole row, as text and columns in turn
--
-- A durable watch has a second trigger, herald.log_change, which fires next. Messages reach it in two settings:
-- herald.channels, an array or 'own' for the watch's fixed channel, and herald.payloads, joined by a control
-- character that JSON cannot hold.

-- Bulk loads are inserts, so those take a short way, at about half the cost. Whatever is out of
-- the ordinary (a renamed column, a value to escape, a big row) leaves a null, and goes to herald.report_change.
-- Each transaction pays to set up every expression that it reaches, so rare cases have statements of their own.
create or replace function herald.report_rows() returns trigger
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  short boolean;
  item json;
  channel text;
  payload text;
  channels text;
  ignored text;
begin
  short := tg_op = 'INSERT' and tg_table_name = tg_argv[11] and tg_table_schema = tg_argv[10]
    and coalesce(pg_get_replica_identity_index(tg_relid), 0) = tg_argv[8]::oid;
  if not short then
    -- A partition, or a restored table, has an index of its own, which will do if it has the same shape.
    short := tg_op = 'INSERT' and tg_nargs > 10 and (
      tg_table_name = tg_argv[11] and tg_table_schema = tg_argv[10]
      or pg_partition_root(tg_relid)::text = tg_argv[7]
    ) and right(
      coalesce(pg_get_indexdef(pg_get_replica_identity_index(tg_relid)), 'no index'), length(tg_argv[9])
    ) = tg_argv[9];
  end if;

  if short then
    channel := tg_argv[2];
    begin
      item := to_json(new);
      if tg_nargs = 16 and tg_argv[4] || tg_argv[12] = '' then
        -- The commonest watch: a key of one column, whole rows and a fixed channel.
        payload := tg_argv[13] || (item -> tg_argv[14])::text || tg_argv[15] || item::text;
      else
        payload := tg_argv[13];
        for i in 14 .. tg_nargs - 1 by 2 loop
          payload := payload || (item -> tg_argv[i])::text || tg_argv[i + 1];
        end loop;
        payload := payload || case tg_argv[4] when '' then item::text else '' end;
        if tg_argv[12] <> '' then
          channel := case when (item -> tg_argv[12])::text ~ '^("[A-Za-z0-9_-]+"|[0-9]+)$'
            then replace(channel, '{1}', item ->> tg_argv[12])
          end;
        end if;
      end if;
    exception when others then
      payload := null;
    end;

    if tg_argv[1] = 'f' then
      payload := payload || ',"old":null,"seq":' || set_config(
        'herald.seq', (coalesce(nullif(current_setting('herald.seq', true), '')::bigint, 0) + 1)::text, true
      ) || '}';
      if octet_length(channel) <= herald.max_channel_bytes(false)
        and octet_length(payload) <= herald.max_payload_bytes(false)
      then
        ignored := pg_notify(channel, payload);
        return null;
      end if;
    elsif octet_length(channel) <= herald.max_channel_bytes(true)
      and octet_length(payload) <= herald.max_payload_bytes(true) - length(',"old":null}')
    then
      ignored := set_config('herald.payloads', payload || ',"old":null}', true);
      if tg_argv[12] = '' then
        ignored := set_config('herald.channels', 'own', true);
      else
        ignored := set_config('herald.channels', array[channel]::text, true);
      end if;
      return null;
    end if;
  end if;

  channels := herald.report_change(
    tg_op, old, new, tg_relid, array[tg_table_schema, tg_table_name]::text[], tg_argv
  )::text;
  if tg_argv[1] = 't' then
    -- Always set, so that herald.log_change never finds what the writer may have put there.
    ignored := set_config('herald.channels', coalesce(channels, ''), true);
  end if;
  return null;
end
$$;

-- Runs before the truncate, while the rows can still tell which channels they are on.
create or replace function herald.report_truncate() returns trigger
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  watch jsonb := tg_argv[0];
  durable boolean := tg_argv[1];
  root regclass := herald.watched_table(watch, tg_relid);
  own_kind "char" := (select relkind from pg_class where oid = tg_relid);
  mark text := (watch ->> 'prefix') || tg_relid;
  covered text[] := string_to_array(current_setting('herald.covered', true), ',');
  names text[];
  channels text[];
  payload text;
  seq bigint := coalesce(nullif(current_setting('herald.seq', true), '')::bigint, 0) + 1;
begin
  perform set_config('herald.channels', '', true);
  if tg_when = 'AFTER' then
    perform set_config('herald.covered', '', true);
    return null;
  elsif root is null or mark = any (covered) then
    return null;
  elsif own_kind = 'p' then
    -- The triggers of its partitions fire next, for rows that this message already covers.
    covered := covered || array(select (watch ->> 'prefix') || member::oid from herald.family(tg_relid) member);
    perform set_config('herald.covered', array_to_string(covered, ','), true);
  end if;

  names := herald.current_names(watch, root, 'channelColumns');
  channels := herald.occupied_channels(tg_relid, tg_argv[2], names, durable);
  names := parse_ident(root::text);
  payload := format(
    '{"op":"truncate","schema":%s,"table":%s,"key":null,"new":null,"old":null',
    to_json(names[1]), to_json(names[2])
  );
  if root <> tg_relid or own_kind <> 'p' and exists (select from pg_inherits where inhparent = root) then
    payload := payload
      || format(',"partition":{"schema":%s,"table":%s}', to_json(tg_table_schema), to_json(tg_table_name));
  end if;

  if durable then
    perform set_config('herald.payloads', payload || '}', true);
    perform set_config('herald.channels', channels::text, true);
  else
    payload := payload || ',"seq":' || set_config('herald.seq', seq::text, true) || '}';
    perform pg_notify(channel, payload) from unnest(channels) as channel;
  end if;
  return null;
end
$$;

-- Puts a watch's triggers on its table, and on the partitions and heirs that Postgres does not copy them to.
create or replace function herald.create_triggers(watch jsonb, root regclass, template text) returns void
language plpgsql set search_path = pg_catalog, pg_temp set client_min_messages = warning as $$
declare
  durable boolean := watch -> 'durable';
  key_index regclass := pg_get_replica_identity_index(root);
  events text := (
    select string_agg(op, ' or ') from jsonb_array_elements_text(watch -> 'operations') op where op <> 'truncate'
  );
  keys text[] := herald.key_columns(root);
  wanted text[] := herald.current_names(watch, root, 'columns');
  names text[] := parse_ident(root::text);
  opening text;
  short_way text[];
  member record;
  own boolean;
  arguments text;
  stem text;
  ending text;
  firing record;
begin
  -- The short way parses the row once for each column that it picks, which pays only for a few.
  if coalesce(cardinality(wanted), 0) <= 5 and not watch ? 'condition' and watch #> '{channelColumns,1}' is null then
    short_way := array[coalesce(watch #>> '{channelColumns,0}', '')];
    opening := format('{"op":"insert","schema":%s,"table":%s,"key":', to_json(names[1]), to_json(names[2]));
    for i in 1 .. cardinality(keys) loop
      short_way := short_way
        || array[case i when 1 then opening || '{' else ',' end || to_json(keys[i]) || ':', keys[i]];
    end loop;
    opening := case when keys = '{}' then opening || 'null' else '}' end || ',"new":';
    for i in 1 .. coalesce(cardinality(wanted), 0) loop
      continue when array_position(wanted, wanted[i]) < i;
      short_way := short_way
        || array[case i when 1 then opening || '{' else ',' end || to_json(wanted[i]) || ':', wanted[i]];
    end loop;
    short_way := short_way || case when wanted is null then opening when wanted = '{}' then opening || '{}' else '}' end;
  end if;

  for member in
    select oid::regclass as id, relkind, relispartition from pg_class where oid in (select herald.family(root))
  loop
    own := member.id = root and member.relkind <> 'p';
    select string_agg(quote_literal(argument), ', ') into arguments from unnest(array[
      watch::text,
      left(durable::text, 1),
      template,
      keys::text,
      coalesce(wanted::text, ''),
      coalesce(nullif(herald.current_names(watch, root, 'channelColumns'), '{}')::text, ''),
      left((watch ->> 'condition' is not null)::text, 1),
      case when own then '' else root::text end,
      coalesce(key_index::oid, 0)::text,
      coalesce(substring(pg_get_indexdef(key_index) from ' USING btree .*'), 'no index')
    ] || case when short_way is null then null when own then names else array['', ''] end || short_way) as argument;
    -- Triggers fire in the order of their names. These come first, so that a change is reported before any
    -- that another trigger makes in answer to it.
    stem := (watch ->> 'prefix') || case when member.id = root then '' else 'member_' end;
    -- Above read committed, herald.unwatch cannot see a watch that is newer than the snapshot. It has these names.
    foreach ending in array '{rows,rows_log,truncate,truncate_log,truncated}'::text[] loop
      execute format('drop trigger if exists %I on %s', stem || ending, member.id);
    end loop;

    for firing in
      select 'rows' as name, 'after ' || events as moment, 'row' as level
      where events is not null and (member.id = root or not member.relispartition)
      union all
      select 'truncate', 'before truncate', 'statement'
      where watch -> 'operations' ? 'truncate' and member.relkind <> 'f'
    loop
      execute format('create trigger %I %s on %s for each %s execute function herald.%I(%s)',
        stem || firing.name, firing.moment, member.id, firing.level, 'report_' || firing.name, arguments);
      if durable then
        execute format('create trigger %I %s on %s for each %s execute function herald.log_change(%L)',
          stem || firing.name || '_log', firing.moment, member.id, firing.level, template);
      end if;
    end loop;
    if watch -> 'operations' ? 'truncate' and member.relkind = 'p' then
      execute format('create trigger %I after truncate on %s execute function herald.report_truncate(%s)',
        stem || 'truncated', member.id, arguments);
    end if;
  end loop;
end
$$;

-- The triggers of every watch, with the watch that each belongs to.
create or replace view herald.watch_triggers as
select
  tgrelid::regclass as relation,
  tgname as name,
  tgenabled in ('O', 'A') as enabled,
  tgparentid <> 0 as cloned,
  tgname ~ '^0_herald_[0-9a-f]+_(rows|truncate)$' and tgparentid = 0 as on_root,
  left(tgname, 18) as prefix,
  case when tgfoid in ('herald.report_rows'::regproc, 'herald.report_truncate'::regproc) then
    convert_from(substring(tgargs for position('\x00' in tgargs) - 1), getdatabaseencoding())::jsonb
  end as watch
from pg_trigger
where tgname ~ '^0_herald_[0-9a-f]{8}_'
  and tgfoid in ('herald.report_rows'::regproc, 'herald.report_truncate'::regproc, 'herald.log_change'::regproc);

grant select on herald.watch_triggers to public;
grant execute on function herald.report_rows, herald.report_truncate, herald.create_triggers to public;
