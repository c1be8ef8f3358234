-- The log of durable mode. Writers append to herald.pending, and a sequencer moves what they have committed to
-- herald.log, numbering it on the way. A number is thus given after the commit, so no reader can pass a late one.
--
-- Advisory locks, as (1751478881, n):
--   1  "writing": shared by each transaction that has appended in silence; the sequencer's while it sleeps
--   2  "wake me": the sequencer's while it dozes beside a long transaction that shares lock 1
-- They only decide who notifies. The numbering rests on the row lock of herald.log_state alone.
--
-- The sizes of these tables swing too fast for their statistics, and plans are kept, so the functions that read them
-- leave the planner no choice but the indexes.

create table herald.settings (
  only_row boolean primary key default true check (only_row),
  -- How long a message is kept after it was sequenced.
  retention interval not null default '24 hours' check (retention >= '0'),
  -- How long it is kept for a consumer group that has not reached it.
  group_retention interval not null default '7 days' check (group_retention >= '0')
);
insert into herald.settings default values;

create table herald.pending (
  id bigint generated always as identity primary key,
  writer xid8 not null default pg_current_xact_id(),
  written_at timestamptz not null default statement_timestamp(),
  channel text not null,
  payload text not null
) with (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 10000, vacuum_truncate = false);
create index on herald.pending (writer);

-- The numbers have no holes.
create table herald.log (
  seq bigint primary key,
  sequenced_at timestamptz not null,
  channel text collate "C" not null,
  payload text not null
);
create index on herald.log (channel, seq);

-- The log's name, and its last pruned message. The head is not stored: a row that changed with every batch
-- would pile up versions for as long as any transaction stayed open.
create table herald.log_state (
  only_row boolean primary key default true check (only_row),
  name text not null default right(gen_random_uuid()::text, 12),
  pruned_seq bigint not null default 0,
  pruned_sequenced_at timestamptz not null default now()
);
insert into herald.log_state default values;

-- Writing -----------------------------------------------------------------------------------------------------

-- Appends a message that is known to be within the limits. It notifies only a sleeping sequencer, so that busy
-- writers stay clear of the lock that makes notifying transactions commit one at a time.
create function herald.append(channel text, payload text) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
  insert into herald.pending (channel, payload) values (append.channel, append.payload);
  if not (case
    when not pg_try_advisory_xact_lock_shared(1751478881, 1) then false
    when not pg_try_advisory_lock_shared(1751478881, 2) then false
    else pg_advisory_unlock_shared(1751478881, 2)
  end) then
    notify "herald.wake";
  end if;
end
$$;

create function herald.publish(channel text, payload text default '') returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  appended text;
begin
  if coalesce(octet_length(channel), 0) not between 1 and herald.max_channel_bytes(true) then
    raise exception 'pgherald: the channel has % bytes. Use a name of 1 to % bytes.',
      coalesce(octet_length(channel), 0), herald.max_channel_bytes(true)
      using errcode = 'invalid_parameter_value';
  elsif octet_length(payload) > herald.max_payload_bytes(true) then
    raise exception 'pgherald: the payload has % bytes, and the limit is %. Store it in a table and publish its key.',
      octet_length(payload), herald.max_payload_bytes(true)
      using errcode = 'program_limit_exceeded';
  end if;
  -- An assignment is cheaper than PERFORM, which starts the executor.
  appended := herald.append(channel, coalesce(payload, ''));
end
$$;

create function herald.publish(channel text, payload jsonb) returns void
language sql set search_path = pg_catalog, pg_temp
return herald.publish(channel, payload::text);

create function herald.publish(channel text, payload json) returns void
language sql set search_path = pg_catalog, pg_temp
return herald.publish(channel, payload::text);

-- Sequencing --------------------------------------------------------------------------------------------------

create function herald.head() returns bigint
language plpgsql stable set search_path = pg_catalog, pg_temp set enable_seqscan = off set jit = off as $$
begin
  return coalesce((select max(seq) from herald.log), (select pruned_seq from herald.log_state));
end
$$;

-- Moves one batch of committed messages to the log, in the order in which they were written. Any number of
-- sessions may call it at once. With nothing to move it writes nothing.
--
-- `bookmark` is null, or what this session's last call gave. It says which transactions that call could see and,
-- after a full batch, where it stopped. That spares a walk over the dead rows that no vacuum can remove while an
-- old transaction is open. It is never stored, because transaction ids mean nothing in another cluster.
create function herald.sequence(inout bookmark text default null, out moved integer, out more boolean)
language plpgsql security definer
set search_path = pg_catalog, pg_temp
set lock_timeout = '4s'
set enable_seqscan = off set enable_bitmapscan = off set plan_cache_mode = force_generic_plan set jit = off
as $$
declare
  max_rows constant integer := 5000;
  max_bytes constant integer := 8 * 1024 * 1024;
  seen pg_snapshot := nullif(split_part(bookmark, '/', 1), '');
  stopped_at bigint := case when seen is null then 0 else nullif(split_part(bookmark, '/', 2), '')::bigint end;
  first_id bigint;
  last_id bigint;
  head bigint;
  stamp timestamptz;
  snapshot pg_snapshot;
begin
  moved := 0;
  more := false;
  -- Adding 0 keeps the planner from answering min() by a walk along the primary key.
  select pg_current_snapshot(), least(
    (select min(id) from herald.pending where id > stopped_at),
    (select min(id + 0) from herald.pending where writer >= pg_snapshot_xmax(seen)),
    (select min(id + 0) from herald.pending where writer = any (array(select pg_snapshot_xip(seen))))
  ) into snapshot, first_id;
  if first_id is null then
    bookmark := snapshot::text;
    return;
  end if;

  perform from herald.log_state for update;
  head := herald.head();
  stamp := clock_timestamp();
  -- Readers must never see a number that a crash could give to another message.
  if current_setting('synchronous_commit') = 'off' then
    perform set_config('synchronous_commit', 'on', true);
  end if;

  -- This statement sees more commits than the one above, and they may hold lower ids.
  with start as materialized (
    select least(
      first_id,
      (select min(id + 0) from herald.pending where writer >= pg_snapshot_xmax(snapshot)),
      (select min(id + 0) from herald.pending where writer = any (array(select pg_snapshot_xip(snapshot))))
    ) as id
  ), waiting as materialized (
    select id, sum(octet_length(payload)) over (order by id rows unbounded preceding) - octet_length(payload) as before
    from herald.pending
    where id >= (select id from start)
    order by id
    limit max_rows
  ), taken as (
    delete from herald.pending
    where id between (select id from start) and (select max(id) from waiting where before < max_bytes)
    returning id, channel, payload
  ), numbered as (
    insert into herald.log (seq, sequenced_at, channel, payload)
    select head + row_number() over (order by id), stamp, channel, payload from taken
  )
  select count(*), max(id), count(*) = max_rows or count(*) < (select count(*) from waiting), pg_current_snapshot()
  into moved, last_id, more, snapshot
  from taken;

  bookmark := snapshot::text || case when more then '/' || last_id else '' end;
  if moved > 0 then
    notify "herald.log";
  end if;
end
$$;

-- One turn of the elected sequencer: it moves a batch or, finding none, tries to go to sleep. `asleep` means that
-- every later commit will notify. If a writer is in flight the caller must poll, and with `doze` asks at least the
-- writers that come after to notify. `held` is the lock that the last turn left this session with, or 0.
create function herald.take_turn(
  inout bookmark text, inout held integer, doze boolean, out moved integer, out more boolean, out asleep boolean
)
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  select * into bookmark, moved, more from herald.sequence(bookmark);
  if moved = 0 and held <> 1 then
    if pg_try_advisory_lock(1751478881, 1) then
      if held = 2 then
        perform pg_advisory_unlock(1751478881, 2);
      end if;
      held := 1;
      -- A writer may have committed, in silence, between the look above and the lock.
      select * into bookmark, moved, more from herald.sequence(bookmark);
    elsif doze and held = 0 and pg_try_advisory_lock(1751478881, 2) then
      held := 2;
    end if;
  end if;
  if moved > 0 and held <> 0 then
    perform pg_advisory_unlock(1751478881, held);
    held := 0;
  end if;
  asleep := held = 1;
end
$$;

-- Reading -----------------------------------------------------------------------------------------------------

-- A cursor is <log>.<number>.<stamp>. After a restore from a backup, numbers are given out again, with new stamps.
create function herald.stamp(sequenced_at timestamptz) returns text
language sql immutable parallel safe set search_path = pg_catalog, pg_temp
return to_hex((extract(epoch from sequenced_at) * 1000000)::bigint);

-- The cursor that stands after message number `place`, or null if the log does not reach from there.
create function herald.cursor_at(place bigint) returns text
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
create function herald.read(after text, names jsonb, pattern text, max_rows integer, fallback text default null)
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

revoke execute on function
  herald.append, herald.publish(text, text), herald.publish(text, jsonb), herald.publish(text, json),
  herald.head, herald.sequence, herald.take_turn, herald.cursor_at, herald.read
from public;
grant execute on function herald.stamp to public;
