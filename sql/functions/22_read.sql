-- Reading the log by cursor.

-- A cursor is <log>.<number>.<stamp>. After a restore from a backup, numbers are given out again, with new stamps.
create or replace function herald.stamp(sequenced_at timestamptz) returns text
language sql immutable parallel safe set search_path = pg_catalog, pg_temp
return to_hex((extract(epoch from sequenced_at) * 1000000)::bigint);

-- The cursor that stands after message number `place`, or null if the log does not reach from there.
create or replace function herald.cursor_at(place bigint) returns text
language plpgsql stable security definer set search_path = pg_catalog, pg_temp
set enable_seqscan = off set jit = off as $$
begin
  return (
    select name || '.' || place || '.' || herald.stamp(case
      when place = pruned_seq then pruned_sequenced_at
      else (select sequenced_at from herald.log where seq = place)
    end)
    from herald.log_state
  );
end
$$;

-- One page after the cursor `after`: rows of kind 'message', then one of kind 'more' or 'end' that says how far it
-- looked. A first row of kind 'expired' says where the page goes on instead: at the oldest message if `after` was
-- pruned, and at `fallback` or the head if it is no cursor of this log.
-- It takes the channels that are keys of `names` or fit the regular expression `pattern`; all, if `names` is null.
create or replace function herald.read(after text, names jsonb, pattern text, max_rows integer, fallback text default null)
returns table (kind text, cursor text, channel text, payload text)
language plpgsql stable security definer
set search_path = pg_catalog, pg_temp
set enable_seqscan = off set enable_bitmapscan = off set plan_cache_mode = force_generic_plan set jit = off
as $$
declare
  max_scanned constant integer := 20000;
  bytes_left integer := 1024 * 1024;
  rows_left integer := greatest(max_rows, 1);
  head bigint := herald.head();
  place bigint := substring(after from '^[\w-]+\.([0-9]{1,15})\.');
  state herald.log_state;
  entry record;
  stamped timestamptz;
  stamp text;
begin
  select * into state from herald.log_state;
  if (herald.cursor_at(place) = after) is not true then
    if split_part(after, '.', 1) = state.name and place < state.pruned_seq then
      place := state.pruned_seq;
    else
      place := least(greatest(coalesce(split_part(fallback, '.', 2)::bigint, head), state.pruned_seq), head);
    end if;
    return query select 'expired', herald.cursor_at(place), null, null;
  end if;

  kind := 'message';
  for entry in
    select * from herald.log
    where seq > place and seq <= place + max_scanned
      and (names is null or names ? log.channel or log.channel ~ pattern)
    order by seq
    limit rows_left
  loop
    if entry.sequenced_at is distinct from stamped then
      stamped := entry.sequenced_at;
      stamp := herald.stamp(stamped);
    end if;
    cursor := state.name || '.' || entry.seq::text || '.' || stamp;
    channel := entry.channel;
    payload := entry.payload;
    return next;
    rows_left := rows_left - 1;
    bytes_left := bytes_left - octet_length(entry.payload);
    exit when bytes_left <= 0;
  end loop;

  if rows_left > 0 and bytes_left > 0 then
    place := least(place + max_scanned, head);
  else
    place := entry.seq;
  end if;
  return query select case when place < head then 'more' else 'end' end, herald.cursor_at(place), null, null;
end
$$;

revoke execute on function herald.cursor_at, herald.read from public;
grant execute on function herald.stamp to public;
