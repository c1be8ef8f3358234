-- What spans the log and the groups: pruning and status.

-- The large parts of a group's filter, copied into memory. Left in its row, they would be unpacked for each message.
create or replace function herald.filter_of(wanting herald.groups, out names jsonb, out tree jsonb)
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  names := wanting.names || '{}';
  tree := wanting.tree || '{}';
end
$$;

grant execute on function herald.filter_of to public;

-- Pruning ------------------------------------------------------------------------------------------------------

-- The last message of the run at the start of the log that may go now, at most `max_rows` and 8 MiB long.
create or replace function herald.last_expired(max_rows integer) returns bigint
language plpgsql stable set search_path = pg_catalog, pg_temp set enable_seqscan = off set jit = off as $$
declare
  bytes_left integer := 8 * 1024 * 1024;
  start bigint := (select pruned_seq from herald.log_state);
  slowest bigint := (select min(seq) from herald.groups);
  settings herald.settings;
  entry record;
  last_seq bigint;
begin
  select * into settings from herald.settings;
  for entry in
    select seq, clock_timestamp() - sequenced_at as age, octet_length(payload) as bytes
    from herald.log where seq > start order by seq limit max_rows
  loop
    exit when entry.age < settings.retention or entry.seq > slowest and entry.age < settings.group_retention;
    last_seq := entry.seq;
    bytes_left := bytes_left - entry.bytes;
    exit when bytes_left <= 0;
  end loop;
  return last_seq;
end
$$;

-- Removes one small run of expired messages, and counts them. With none it writes nothing, not even a row lock.
create or replace function herald.prune() returns integer
language plpgsql security definer set search_path = pg_catalog, pg_temp set lock_timeout = '4s'
set enable_seqscan = off set jit = off as $$
declare
  start bigint;
  last_seq bigint;
begin
  -- An elected reader of version 0.1 never calls herald.check_watches, but it calls this every few seconds.
  if current_setting('herald.checks_watches', true) is distinct from 'on' then
    perform herald.compare_shapes(null);
  end if;
  perform herald.close_unserved_channels();
  perform herald.sweep_members();
  if herald.last_expired(1) is null then
    return 0;
  end if;
  select pruned_seq into start from herald.log_state for update;
  perform herald.reset_lost_groups();
  last_seq := herald.last_expired(5000);
  if last_seq is null then
    return 0;
  end if;

  update herald.groups g
  set seq = last_seq, cursor = herald.cursor_at(last_seq), missed = missed + (
    select count(*) from herald.log l, herald.filter_of(g) f
    where l.seq > g.seq and l.seq <= last_seq and l.seq <> all (g.settled_ahead)
      and herald.wants(f.names, g.pattern, f.tree, l.channel)
  )
  where g.seq < last_seq;
  update herald.log_state
  set pruned_seq = last_seq, pruned_sequenced_at = (select sequenced_at from herald.log where seq = last_seq),
    has_messages = last_seq < herald.head();
  delete from herald.log where seq > start and seq <= last_seq;
  return last_seq - start;
end
$$;

-- Does a sequencer's work for a database that may have no reader: for a scheduler to call. It stops after about a
-- second, as readers wait for its commit. `more` says that it is worth calling again at once.
create or replace function herald.maintain(out sequenced bigint, out pruned bigint, out more boolean)
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  deadline timestamptz := clock_timestamp() + interval '1 second';
  bookmark text;
  moved integer;
  removed integer;
begin
  sequenced := 0;
  pruned := 0;
  loop
    removed := herald.prune();
    select * into bookmark, moved, more from herald.sequence(bookmark);
    sequenced := sequenced + moved;
    pruned := pruned + removed;
    more := more or removed > 0;
    exit when not more or clock_timestamp() > deadline;
  end loop;
exception when serialization_failure or unique_violation then
  -- Above READ COMMITTED, this transaction cannot see what a reader has sequenced since it began, and so collides
  -- with it. That reader is doing the work, and this call's share is undone.
  if current_setting('transaction_isolation') = 'read committed' then
    raise;
  end if;
  sequenced := 0;
  pruned := 0;
  more := true;
end
$$;

-- Status -------------------------------------------------------------------------------------------------------

create or replace view herald.log_status as
select
  coalesce((select max(seq) from herald.log) - pruned_seq, 0) as messages,
  pg_total_relation_size('herald.log') + pg_total_relation_size('herald.pending') as bytes,
  backlog,
  oldest_pending_at,
  (select sequenced_at from herald.log where seq = pruned_seq + 1) as oldest_at,
  coalesce(
    (select sequenced_at from herald.log order by seq desc limit 1),
    case when pruned_seq > 0 then pruned_sequenced_at end
  ) as last_sequenced_at,
  herald.leader_pid('sequencer') as sequencer_pid,
  (select retention from herald.settings)
from herald.log_state, (select count(*) as backlog, min(written_at) as oldest_pending_at from herald.pending) waiting;

-- `lag` also counts what is not sequenced yet: when a group is down, there may be no reader to do that.
create or replace view herald.group_status as
select
  name,
  channels,
  herald.leader_pid('group:' || name) is not null as active,
  lag,
  oldest_waiting_at,
  missed,
  (select count(*) from herald.dead_letters where group_name = name) as dead_letters,
  acknowledged_at
from herald.groups g, herald.filter_of(g) f, lateral (
  select count(*) as lag, min(at) as oldest_waiting_at
  from (
    select channel, sequenced_at as at from herald.log l where l.seq > g.seq and l.seq <> all (g.settled_ahead)
    union all
    select channel collate "C", written_at from herald.pending
  ) unsettled
  where herald.wants(f.names, g.pattern, f.tree, channel)
) waiting;
