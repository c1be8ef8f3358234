-- Consumer groups and their dead letters.

-- A group's place ----------------------------------------------------------------------------------------------

-- The cursor to store when a group moves to `place`. A group whose cursor no longer matches the log gets none,
-- so that moving on cannot hide that it has lost its place.
create or replace function herald.moved_cursor(moving herald.groups, place bigint) returns text
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
  -- The function is volatile so that it sees the log as pruning left it, if the update had to wait for that.
  return case when moving.cursor = herald.cursor_at(moving.seq) then herald.cursor_at(greatest(moving.seq, place)) end;
end
$$;

-- Sends each group whose place is no longer in the log back to the oldest message, and notes that for its members.
create or replace function herald.reset_lost_groups() returns void
language sql set search_path = pg_catalog, pg_temp as $$
  update herald.groups g
  set seq = state.pruned_seq, cursor = herald.cursor_at(state.pruned_seq), settled_ahead = '{}', suspect = null,
    lost_place = true
  from herald.log_state state
  where (g.cursor = herald.cursor_at(g.seq)) is not true
$$;

-- What a member calls ------------------------------------------------------------------------------------------

-- Makes the group if it is new. Only an `active` member changes the channels of one that exists.
-- `known_log` names the log in which the caller has joined before. If the group has gone since, it has lost its place.
-- All of another log is new to it, but the same log may hold messages from before the group began.
create or replace function herald.join_group(
  group_name text, channels text[], names jsonb, pattern text, from_oldest boolean, active boolean,
  tree jsonb default null, known_log text default null
) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  place bigint;
begin
  if not exists (select from herald.groups where name = group_name) then
    -- The lock keeps pruning from passing a group that it cannot see yet.
    select pruned_seq, from_oldest or name <> known_log into place, from_oldest from herald.log_state for share;
    place := case when from_oldest then place else herald.head() end;
    insert into herald.groups (name, channels, names, pattern, tree, seq, cursor, lost_place)
    values (group_name, channels, names, pattern, tree, place, herald.cursor_at(place), known_log is not null)
    on conflict do nothing;
  elsif active then
    perform from herald.log_state for share;
    perform herald.reset_lost_groups();
    update herald.groups g
    set channels = join_group.channels, names = join_group.names, pattern = join_group.pattern, tree = join_group.tree,
      open_terms = open_terms + 1
    where name = group_name;
  end if;
end
$$;

create or replace function herald.acknowledge_lost_place(group_name text) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  update herald.groups set lost_place = false where name = group_name
$$;

-- Moves the group forward, never back. False if the group has been dropped.
create or replace function herald.acknowledge(group_name text, through bigint, ahead bigint[], told bigint) returns boolean
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  update herald.groups g
  set seq = greatest(seq, through), cursor = herald.moved_cursor(g, through),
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
-- A group that has lost its place is not moved, because `place` is then a number of the log that is gone.
create or replace function herald.count_attempt(group_name text, place bigint) returns integer
language sql security definer set search_path = pg_catalog, pg_temp as $$
  update herald.groups g
  set seq = case when lost_place then seq else greatest(seq, place - 1) end,
    cursor = case when lost_place then cursor else herald.moved_cursor(g, place - 1) end,
    suspect = case when not lost_place then place end,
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
  group_name text, cursor text, channel text, payload text, attempts integer, error text,
  message_id text default null
) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  insert into herald.dead_letters as letter (group_name, cursor, channel, payload, attempts, error, message_id)
  values ($1, $2, $3, $4, $5, $6, $7)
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

-- The session that leads under `name`, if any. src/leader/election.ts takes these locks.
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

-- The status views call it with the rights of whoever reads them.
grant execute on function herald.leader_pid to public;
