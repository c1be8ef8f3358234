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
--   6  whether it has a condition              13  and on: a message up to its row, as text and key columns in turn
--
-- A durable watch has a second trigger, herald.log_change, which fires next. Messages reach it in two settings:
-- herald.channels, an array, and herald.payloads, joined by a control character that JSON cannot hold.

-- Sends the messages for a change to one row of `relation`, whose schema and name are `names`.
-- For a durable watch, it sets their payloads aside and gives their channels.
create function herald.report_change(
  operation text, old_item anyelement, new_item anyelement, relation regclass, names text[], args text[]
) returns text[]
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  durable boolean := args[1] = 't';
  -- With constant arguments, the calls are made once, when this is planned.
  max_bytes integer := case
    when durable then herald.max_payload_bytes(true) else herald.max_payload_bytes(false)
  end;
  keys text[] := args[3];
  wanted text[] := nullif(args[4], '');
  routing text[] := nullif(args[5], '');
  key_index regclass := pg_get_replica_identity_index(relation);
  watch jsonb;
  root regclass := relation;
  -- Whether each side is reported. Null means that the condition raised.
  has_old boolean := operation <> 'INSERT';
  has_new boolean := operation <> 'DELETE';
  old_row jsonb;
  new_row jsonb;
  old_key jsonb;
  new_key jsonb;
  old_text text;
  new_text text;
  old_channel text;
  new_channel text;
  whole boolean := true;
  head text;
  op text;
  key_text text;
  channel text;
  payload text;
  channels text[];
  payloads text[];
  ending text := '}';
  ignored text;
begin
  if args[7] <> '' then
    root := pg_partition_root(relation);
    if root::text is distinct from args[7] then
      root := herald.watched_table(args[0]::jsonb, relation);
      if root is null then
        return null;
      end if;
    end if;
    names := parse_ident(root::text);
  end if;
  head := '"schema":' || to_json(names[1])::text || ',"table":' || to_json(names[2])::text;

  if args[6] = 't' then
    has_old := case when has_old then herald.meets(old_item, args[0]::jsonb, root) else false end;
    has_new := case when has_new then herald.meets(new_item, args[0]::jsonb, root) else false end;
    if not (has_old or has_new) then
      return null;
    end if;
    whole := has_old is not null and has_new is not null;
    has_old := has_old is not false;
    has_new := has_new is not false;
  end if;

  -- The first try reads each row whole. Only if that raises does the second read it column by column.
  for try in 1 .. 2 loop
    begin
      if try = 1 then
        old_row := case when has_old then to_jsonb(old_item) end;
        new_row := case when has_new then to_jsonb(new_item) end;
      end if;

      -- A missing column or another index means that the table has been altered, and the arguments are stale.
      if try = 2
        or not coalesce(new_row, old_row) ?& (keys || wanted || routing)
        or coalesce(key_index::oid, 0) <> args[8]::oid
          and (right(pg_get_indexdef(key_index), length(args[9])) = args[9]) is not true
      then
        watch := args[0];
        keys := herald.key_columns(root);
        wanted := array_remove(herald.current_names(watch, root, 'columns'), null);
        routing := nullif(herald.current_names(watch, root, 'channelColumns'), '{}');
        if array_position(routing, null) is not null then
          raise warning 'pgherald: % lacks a column of its channel "%". Watch it again.', root, watch ->> 'channel';
        end if;
      end if;

      if try = 2 then
        names := coalesce(wanted, array(
          select attname::text from pg_attribute where attrelid = relation and attnum > 0 and not attisdropped
        ));
        old_row := case when has_old then herald.salvage(old_item, keys || routing, names) end;
        new_row := case when has_new then herald.salvage(new_item, keys || routing, names) end;
        whole := whole and (old_row ?& names and new_row ?& names) is not false;
      end if;

      old_channel := case when has_old then args[2] end;
      new_channel := case when has_new then args[2] end;
      if routing is not null then
        old_channel := herald.row_channel(old_channel, routing, old_row, durable);
        new_channel := herald.row_channel(new_channel, routing, new_row, durable);
      end if;

      -- Nearly every key is one column, which is worth sparing a call.
      if cardinality(keys) = 1 then
        old_key := case when has_old then jsonb_build_object(keys[1], old_row -> keys[1]) end;
        new_key := case when has_new then jsonb_build_object(keys[1], new_row -> keys[1]) end;
      elsif cardinality(keys) > 1 then
        old_key := herald.pick(old_row, keys);
        new_key := herald.pick(new_row, keys);
      end if;
      if wanted is not null then
        old_row := herald.pick(old_row, wanted);
        new_row := herald.pick(new_row, wanted);
      end if;
      old_text := old_row::text;
      new_text := new_row::text;
      exit;
    exception when others then
      if try = 2 then
        raise;
      end if;
    end;
  end loop;

  -- A row that changes channel, or crosses the condition, is a delete on one side and an insert on the other.
  foreach op in array case
    when old_channel = new_channel then '{update}'::text[]
    when not has_old then '{insert}'
    when not has_new then '{delete}'
    else '{delete,insert}'
  end loop
    channel := case op when 'delete' then old_channel else new_channel end;
    key_text := ',"key":' || coalesce((case op when 'delete' then old_key else new_key end)::text, 'null');
    if op = 'update' then
      if old_key::text <> new_key::text then
        key_text := key_text || ',"oldKey":' || old_key::text;
      elsif whole and old_text = new_text then
        return null;
      end if;
    end if;
    if not durable then
      -- Postgres folds a transaction's equal notifications into one, so each gets a number.
      ending := ',"seq":' || set_config(
        'herald.seq', (coalesce(nullif(current_setting('herald.seq', true), '')::bigint, 0) + 1)::text, true
      ) || '}';
    end if;

    -- Two huge sides might not fit in one text, so they are measured first.
    payload := case when whole and (op <> 'update' or octet_length(new_text) <= max_bytes) then
      concat('{"op":"', op, '",', head, key_text,
        ',"new":', case op when 'delete' then 'null' else new_text end,
        ',"old":', case op when 'insert' then 'null' else old_text end, ending)
    end;
    if payload is null or octet_length(payload) > max_bytes then
      ending := ',"new":null,"old":null,"truncated":true' || ending;
      payload := concat('{"op":"', op, '",', head, key_text, ending);
      if octet_length(payload) > max_bytes then
        payload := concat('{"op":"', op, '",', head, ',"key":null', ending);
      end if;
      ending := '}';
    end if;

    if durable then
      channels := channels || channel;
      payloads := payloads || payload;
    else
      -- An assignment, because PERFORM would start an executor for each row.
      ignored := pg_notify(channel, payload);
    end if;
  end loop;

  if durable then
    ignored := set_config('herald.payloads', array_to_string(payloads, E'\x1e'), true);
  end if;
  return channels;
end
$$;

-- Bulk loads are inserts of whole rows, so those take a short way, at about half the cost. Whatever is out of
-- the ordinary (a renamed column, a value to escape, a big row) leaves a null, and goes to herald.report_change.
-- Each transaction pays to set up every expression that it reaches, so rare cases have statements of their own.
create function herald.report_rows() returns trigger
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  short boolean;
  item json;
  channel text;
  payload text;
  channels text;
  ignored text;
begin
  if tg_op = 'INSERT' and tg_nargs > 10 then
    short := tg_table_name = tg_argv[11] and tg_table_schema = tg_argv[10]
      and coalesce(pg_get_replica_identity_index(tg_relid), 0) = tg_argv[8]::oid;
    if not short then
      -- A partition, or a restored table, has an index of its own, which will do if it has the same shape.
      short := (
        tg_table_name = tg_argv[11] and tg_table_schema = tg_argv[10]
        or pg_partition_root(tg_relid)::text = tg_argv[7]
      ) and right(
        coalesce(pg_get_indexdef(pg_get_replica_identity_index(tg_relid)), 'no index'), length(tg_argv[9])
      ) = tg_argv[9];
    end if;
  end if;

  if short then
    begin
      item := to_json(new);
      payload := tg_argv[13];
      for i in 14 .. tg_nargs - 1 by 2 loop
        payload := payload || (item -> tg_argv[i])::text || tg_argv[i + 1];
      end loop;
      payload := payload || item::text;
      channel := tg_argv[2];
      if tg_argv[12] <> '' then
        channel := case when (item -> tg_argv[12])::text ~ '^("[A-Za-z0-9_-]+"|[0-9]+)$'
          then replace(channel, '{1}', item ->> tg_argv[12])
        end;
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
      ignored := set_config('herald.channels', array[channel]::text, true);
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
create function herald.report_truncate() returns trigger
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

grant execute on function herald.report_change, herald.report_rows, herald.report_truncate to public;
