-- Keeps a channel's result, and publishes how it changes.

-- The places of rows in their new order, given the place that each had or null. As many as can keep theirs, so that
-- a row that moves or comes in is one message. The others go between their neighbours.
create or replace function herald.place_rows(earlier double precision[]) returns double precision[]
language plpgsql immutable set search_path = pg_catalog, pg_temp as $$
declare
  count constant integer := cardinality(earlier);
  -- For each length, the rising run of that length with the lowest end: that end, and its row.
  ends double precision[] := '{}';
  last_rows integer[] := '{}';
  previous integer[] := array_fill(0, array[count]);
  places double precision[] := array_fill(null::double precision, array[count]);
  length integer;
  low integer;
  high integer := count + 1;
  step double precision;
begin
  for n in 1 .. count loop
    continue when earlier[n] is null;
    length := case when earlier[n] > ends[cardinality(ends)] then cardinality(ends) else width_bucket(earlier[n], ends) end + 1;
    ends[length] := earlier[n];
    last_rows[length] := n;
    previous[n] := coalesce(last_rows[length - 1], 0);
  end loop;

  low := coalesce(last_rows[cardinality(last_rows)], 0);
  while high > 0 loop
    step := coalesce((earlier[high] - earlier[low]) / (high - low), 1);
    if step < 1e-6 and high > low + 1 then
      return array(select generate_series(1, count));
    end if;
    for n in greatest(low, 1) .. high - 1 loop
      places[n] := coalesce(earlier[low] + (n - low) * step, earlier[high] - (high - n), n);
    end loop;
    high := low;
    low := coalesce(previous[low], 0);
  end loop;
  return places;
end
$$;

create or replace function herald.query_message(template text, op text, fields text, txid text) returns text
language sql stable
return '{"op":"' || op || '","schema":"herald","table":' || to_json(template)::text || ',' || fields || ',"txid":"' || txid || '"}';

-- Closes channels. Whoever is still there loads again, which opens them afresh or gives the reason why not.
-- The caller holds the row lock of the state.
create or replace function herald.close_channels(state herald.query_states, ids bigint[]) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  closed text;
begin
  delete from herald.query_rows where channel_id = any (ids);
  for closed in delete from herald.query_channels where id = any (ids) returning channel loop
    perform herald.append(closed, herald.query_message(state.template, 'reload', '"key":null,"new":null,"old":null', pg_current_xact_id()::text));
  end loop;
end
$$;

-- Makes `result` the channel's rows, or with `keys` its rows for those keys, and publishes the difference as part of
-- this transaction. `writers` are transactions that it takes in, so that a client need not ask about them.
-- It gives by how many the rows have grown, and how many have changed. The caller then calls herald.send_published.
create or replace function herald.publish_result(
  state herald.query_states, id bigint, channel text, keys text[], result text[], writers text[],
  out grown integer, out changed integer
)
language plpgsql set search_path = pg_catalog, pg_temp set plan_cache_mode = force_generic_plan
set enable_seqscan = off set enable_bitmapscan = off set jit = off set extra_float_digits = 1 as $$
declare
  -- Past this, loading again is cheaper for everyone.
  max_messages constant integer := 5000;
  txid constant text := coalesce(writers[1], pg_current_xact_id()::text);
  places double precision[];
  change record;
  fields text;
begin
  grown := 0;
  changed := 0;
  if state.is_ordered and keys is null then
    places := herald.place_rows(array(
      select (select place from herald.query_rows as r where (channel_id, r.routed_key, r.key) = (id, fresh.routed_key, fresh.key))
      from unnest(result[1:1], result[2:2]) as fresh (key, routed_key)
    ));
  end if;

  for change in
    select *, count(*) over () as count, row_number() over () as number from (
      select coalesce(fresh.key, kept.key) as key, coalesce(fresh.routed_key, kept.routed_key) as routed_key,
        fresh.content as new, kept.content as old, coalesce(fresh.place, kept.place) as place, kept.ctid as row_id
      from unnest(result[1:1], result[2:2], result[3:3], places) as fresh (key, routed_key, content, place)
      full join (
        select ctid, * from herald.query_rows where keys is null and channel_id = id
        union all
        select ctid, * from herald.query_rows where keys is not null and channel_id = id and routed_key = any (keys)
      ) as kept on kept.key = fresh.key
      where fresh.content is distinct from kept.content or fresh.place <> kept.place
      order by fresh.key is not null
    ) as changes
  loop
    changed := change.count;
    if change.new is null then
      delete from herald.query_rows where ctid = change.row_id;
      grown := grown - 1;
    elsif change.old is null then
      insert into herald.query_rows values (id, change.routed_key, change.key, change.new, change.place);
      grown := grown + 1;
    else
      update herald.query_rows set content = change.new, place = change.place where ctid = change.row_id;
    end if;

    continue when change.count > max_messages and change.number > 1;
    fields := concat(
      '"key":', change.key, ',"new":', coalesce(change.new, 'null'), ',"old":', coalesce(change.old, 'null'),
      ',"place":' || change.place,
      case when change.number = 1 and cardinality(writers) > 1 then ',"txids":' || to_json(writers)::text end
    );
    if octet_length(fields) > herald.max_payload_bytes(true) - 1000 then
      fields := concat('"key":', change.key, ',"new":null,"old":null,"truncated":true');
    end if;
    insert into herald.pending (channel, payload) values (channel, case
      when change.count > max_messages then herald.query_message(state.template, 'reload', '"key":null,"new":null,"old":null', txid)
      else herald.query_message(state.template,
        case when change.new is null then 'delete' when change.old is null then 'insert' else 'update' end, fields, txid)
    end);
  end loop;
end
$$;

-- Sees that this transaction's messages reach the log. It numbers a few itself, which spares them the wait for the
-- sequencer, and otherwise wakes that. The bookmark is herald.sequence's, and lasts as long as the session.
create or replace function herald.send_published(count integer) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  step record;
begin
  if count <= 500 then
    begin
      perform from herald.log_state where only_row for update nowait;
      step := herald.sequence(coalesce(current_setting('herald.bookmark', true), ''));
      perform set_config('herald.bookmark', step.bookmark, false);
      if not step.more then
        return;
      end if;
    exception when lock_not_available or query_canceled then
      null;
    end;
  end if;
  notify "herald.wake";
end
$$;

-- Whether rows that were read by key can keep their places: none is new, and none has other values to sort by.
create or replace function herald.keeps_order(state herald.query_states, id bigint, result text[]) returns boolean
language plpgsql stable set search_path = pg_catalog, pg_temp set plan_cache_mode = force_generic_plan set enable_seqscan = off as $$
begin
  return not exists (
    select from unnest(result[1:1], result[2:2], result[3:3]) as fresh (key, routed_key, content)
    where (
      select not exists (
        select from unnest(state.order_columns) as name where (fresh.content::json -> name)::text <> (kept.content::json -> name)::text
      )
      from herald.query_rows as kept where (channel_id, kept.routed_key, kept.key) = (id, fresh.routed_key, fresh.key)
    ) is not true
  );
end
$$;
