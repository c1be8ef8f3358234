-- The sequencer, which moves committed messages from herald.pending to herald.log and numbers them.
--
-- Advisory locks, as (1751478881, n):
--   1  "writing": shared by each transaction that has appended in silence; the sequencer's while it sleeps
--   2  "wake me": the sequencer's while it dozes beside a long transaction that shares lock 1
-- They only decide who notifies. The numbering rests on the row lock of herald.log_state alone.
--
-- The sizes of these tables swing too fast for their statistics, and plans are kept, so the functions that read them
-- leave the planner no choice but the indexes.

create or replace function herald.head() returns bigint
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
create or replace function herald.sequence(inout bookmark text default null, out moved integer, out more boolean)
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
create or replace function herald.take_turn(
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

revoke execute on function herald.head, herald.sequence, herald.take_turn from public;
