-- Consumer groups and their dead letters; then what spans the log and the groups: pruning and status.

-- What a member calls ------------------------------------------------------------------------------------------

-- Makes the group if it is new. Only an `active` member changes the channels of one that exists.
create or replace function herald.join_group(
  group_name text, channels text[], names jsonb, pattern text, from_oldest boolean, active boolean
) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  if not exists (select from herald.groups where name = group_name) then
    -- The lock keeps pruning from passing a group that it cannot see yet.
    insert into herald.groups (name, channels, names, pattern, seq)
    select group_name, channels, names, pattern, case when from_oldest then pruned_seq else herald.head() end
    from herald.log_state for share
    on conflict do nothing;
  elsif active then
    update herald.groups g
    set channels = join_group.channels, names = join_group.names, pattern = join_group.pattern,
      open_terms = open_terms + 1
    where name = group_name;
  end if;
end
$$;

-- Moves the group forward, never back. False if the group has been dropped.
create or replace function herald.acknowledge(group_name text, through bigint, ahead bigint[], told bigint) returns boolean
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  update herald.groups
  set seq = greatest(seq, through),
    settled_ahead = array(select distinct n from unnest(settled_ahead || ahead) n where n > greatest(seq, through)),
    missed_told = greatest(missed_told, told),
    acknowledged_at = now()
  where name = group_name;
  return found;
end
$$;

create or replace function herald.set_open_terms(group_name text, terms integer) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  update herald.groups set open_terms = terms where name = group_name and open_terms <> terms
$$;

-- Notes that an attempt begins on message number `place`, with all before it settled, and gives the attempt's number.
create or replace function herald.count_attempt(group_name text, place bigint) returns integer
language sql security definer set search_path = pg_catalog, pg_temp as $$
  update herald.groups
  set seq = greatest(seq, place - 1), suspect = place,
    suspect_attempts = case when suspect = place then suspect_attempts + 1 else 1 end
  where name = group_name
  returning suspect_attempts
$$;

-- The same for a dead letter that was handed back. Null if it has been discarded since.
create or replace function herald.count_letter_attempt(letter_id bigint) returns integer
language sql security definer set search_path = pg_catalog, pg_temp as $$
  update herald.dead_letters set retry_attempts = retry_attempts + 1 where id = letter_id returning retry_attempts
$$;

-- Stores a message that its group has given up on, for the first time or after a retry.
create or replace function herald.add_dead_letter(
  group_name text, cursor text, channel text, payload text, attempts integer, error text
) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  insert into herald.dead_letters as letter (group_name, cursor, channel, payload, attempts, error)
  values ($1, $2, $3, $4, $5, $6)
  on conflict (group_name, cursor) do update
  set attempts = letter.attempts + excluded.attempts, error = excluded.error, failed_at = now(), retrying = false,
    retry_attempts = 0
$$;

-- What an operator calls ---------------------------------------------------------------------------------------

-- Hands dead letters back to their own groups, and counts them. A null argument stands for all.
create or replace function herald.retry_dead_letters(group_name text default null, ids bigint[] default null) returns integer
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  marked integer;
begin
  update herald.dead_letters letter set retrying = true
  where ($1 is null or letter.group_name = $1) and (ids is null or id = any (ids));
  get diagnostics marked = row_count;
  notify "herald.log", 'retry';
  return marked;
end
$$;

create or replace function herald.discard_dead_letters(group_name text default null, ids bigint[] default null) returns integer
language sql security definer set search_path = pg_catalog, pg_temp as $$
  with discarded as (
    delete from herald.dead_letters letter
    where ($1 is null or letter.group_name = $1) and (ids is null or id = any (ids))
    returning 1
  )
  select count(*)::integer from discarded
$$;

-- The session that leads under `name`, if any. src/durable/election.ts takes these locks.
create or replace function herald.leader_pid(name text) returns integer
language sql stable set search_path = pg_catalog, pg_temp as $$
  select pid
  from pg_locks
  where locktype = 'advisory' and granted and objsubid = 1
    and database = (select oid from pg_database where datname = current_database())
    and (classid::bigint << 32 | objid::bigint) = hashtextextended('herald.' || name, 0)
$$;

-- Forgets a group and its dead letters, and tells whether there was one.
create or replace function herald.drop_group(group_name text) returns boolean
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  if herald.leader_pid('group:' || group_name) is not null then
    raise exception 'pgherald: the group "%" has an active member. Stop its consumers first.', group_name
      using errcode = 'object_in_use';
  end if;
  delete from herald.groups where name = group_name;
  return found;
end
$$;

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
  if herald.last_expired(1) is null then
    return 0;
  end if;
  select pruned_seq into start from herald.log_state for update;
  last_seq := herald.last_expired(5000);
  if last_seq is null then
    return 0;
  end if;

  update herald.groups g
  set seq = last_seq, missed = missed + (
    select count(*) from herald.log l
    where l.seq > g.seq and l.seq <= last_seq and l.seq <> all (g.settled_ahead)
      and (g.names ? l.channel or l.channel ~ g.pattern)
  )
  where g.seq < last_seq;
  update herald.log_state
  set pruned_seq = last_seq, pruned_sequenced_at = (select sequenced_at from herald.log where seq = last_seq);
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
from herald.groups g, lateral (
  select count(*) as lag, min(at) as oldest_waiting_at
  from (
    select channel, sequenced_at as at from herald.log l where l.seq > g.seq and l.seq <> all (g.settled_ahead)
    union all
    select channel collate "C", written_at from herald.pending
  ) unsettled
  where names ? channel or channel ~ pattern
) waiting;

revoke execute on function
  herald.join_group, herald.acknowledge, herald.add_dead_letter, herald.retry_dead_letters,
  herald.discard_dead_letters, herald.drop_group, herald.last_expired, herald.prune, herald.maintain,
  herald.set_open_terms, herald.count_attempt, herald.count_letter_attempt
from public;
grant execute on function herald.leader_pid to public;
