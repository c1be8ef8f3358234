-- Turns the change of one row into messages, for any watch and any table. It runs as the writer.

-- Sends the messages for a change to one row of `relation`, whose schema and name are `names`.
-- For a durable watch, it sets their payloads aside and gives their channels. `args` are the trigger's arguments,
-- which 41_triggers.sql lists.
create or replace function herald.report_change(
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

grant execute on function herald.report_change to public;
