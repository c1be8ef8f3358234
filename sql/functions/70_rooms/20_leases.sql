-- How members come and go. A gateway holds one lease for all its members, and they go when it lapses.

-- How long a member stays after its socket has gone.
create or replace function herald.room_grace() returns interval
language sql immutable parallel safe
return interval '15 seconds';

-- Removes the members whose grace or lease has ended. The elected reader runs it every 5 seconds, as part of
-- herald.prune, and so does each write of a gateway. With no leases it writes nothing.
create or replace function herald.sweep_members() returns void
language plpgsql set search_path = pg_catalog, pg_temp set lock_timeout = '100ms' as $$
declare
  -- After a silence this long, the database or all its readers were away, and no gateway could renew its lease.
  outage constant interval := '12 seconds';
  -- The reader's stream waits for a sweep, so the rest of a larger crowd is left to the next one.
  max_removed constant integer := 20000;
  now timestamptz := clock_timestamp();
  last_sweep timestamptz;
begin
  if not exists (select from herald.room_leases) then
    return;
  end if;
  select swept_at into last_sweep from herald.room_upkeep
  where swept_at not between now - interval '1 second' and now for update skip locked;
  if not found then
    return;
  end if;
  update herald.room_upkeep set swept_at = now where only_row;

  if last_sweep not between now - outage and now then
    update herald.room_leases set expires_at = now + length where true;
    update herald.room_members set leaves_at = now + herald.room_grace() where leaves_at is not null;
    return;
  end if;
  delete from herald.room_members where ctid = any (array(
    select ctid from herald.room_members
    where leaves_at < now or lease = any (array(select name from herald.room_leases where expires_at < now))
    limit max_removed
  ));
  if found then
    -- A sequencer that is asleep does not wake itself for its own messages.
    notify "herald.wake";
  end if;
  delete from herald.room_leases l
  where expires_at < now and not exists (select from herald.room_members where lease = l.name);
exception when lock_not_available then
  -- The reader's stream must not wait for somebody's lock on these tables.
  null;
end
$$;

-- Reads one change of herald.write_members. It gives null for text that this database cannot store.
create or replace function herald.parse_member_change(change text) returns jsonb
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  parsed jsonb;
begin
  parsed := change;
  perform (parsed ->> 'state')::jsonb;
  return parsed;
exception when data_exception or feature_not_supported or statement_too_complex then
  return null;
end
$$;

-- Makes one change, and gives its outcome. `has_room` says whether the room may have another member.
create or replace function herald.change_member(lease text, change jsonb, has_room boolean) returns jsonb
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  given herald.room_members := jsonb_populate_record(null::herald.room_members, change);
  stored herald.room_members;
begin
  select * into stored from herald.room_members m where (m.room, m.id) = (given.room, given.id);
  -- The client has spoken through another gateway since, which has taken the member over.
  if stored.turn > given.turn then
    return '"overtaken"';
  end if;

  if change ->> 'gone' = 'left' then
    delete from herald.room_members m where (m.room, m.id) = (given.room, given.id);
  elsif change ->> 'gone' = 'dropped' then
    update herald.room_members m set leaves_at = clock_timestamp() + herald.room_grace()
    where (m.room, m.id) = (given.room, given.id) and m.leaves_at is null;
  elsif stored.id is not null then
    given.state := coalesce(given.state, stored.state);
    update herald.room_members m
    set sub = given.sub, state = given.state, turn = given.turn, lease = change_member.lease, leaves_at = null,
      changed_turn = case when (m.sub, m.state) is distinct from (given.sub, given.state) then given.turn else m.changed_turn end
    where (m.room, m.id) = (given.room, given.id)
    returning to_jsonb(m.changed_turn) into change;
    return change;
  elsif given.state is not null then
    if not has_room then
      return '"full"';
    end if;
    insert into herald.room_members (room, id, sub, state, turn, changed_turn, lease)
    values (given.room, given.id, given.sub, given.state, given.turn, given.turn, change_member.lease);
    return to_jsonb(given.turn);
  end if;
  return 'null';
end
$$;

-- One write of a gateway, which also renews its lease. Repeating it does no harm. src/protocol/rooms.ts describes
-- `changes`, each of which is JSON inside JSON so that it fails alone, and their outcomes. `present`, if given, lists
-- all of the gateway's members, and any other under its lease counts as dropped. If a later write has been here first,
-- the result is only its number.
create or replace function herald.write_members(
  lease text, number bigint, lease_ms integer, changes json, present json, max_members integer
) returns jsonb
language plpgsql security definer set search_path = pg_catalog, pg_temp set lock_timeout = '4s' set jit = off as $$
declare
  length interval := lease_ms * interval '1 millisecond';
  outcomes jsonb[] := '{}';
  item record;
  counted text;
  members integer;
begin
  -- Gateways take turns, so none should hold the others up for a disk. Nobody is shown a member before the sequencer
  -- has flushed it, and a client says again what a crash has taken.
  perform set_config('synchronous_commit', 'off', true);
  perform herald.signal_channel();
  perform from herald.room_upkeep for update;

  insert into herald.room_leases as l values (lease, number, length, clock_timestamp() + length)
  on conflict (name) do update set number = excluded.number, length = excluded.length, expires_at = excluded.expires_at
  where l.number <= excluded.number;
  if not found then
    return (select to_jsonb(l.number) from herald.room_leases l where l.name = lease);
  end if;

  for item in
    select place, change, change ->> 'room' as room
    from json_array_elements_text(changes) with ordinality as listed (text, place), herald.parse_member_change(text) as change
    order by room, change ->> 'gone', place
  loop
    -- Counting for each change would make a crowd's arrival quadratic. So `members` is only an upper bound.
    if counted is distinct from item.room or members >= max_members then
      counted := item.room;
      select count(*) into members from herald.room_members m where m.room = item.room;
    end if;
    outcomes[item.place] := case
      when item.change is null then '"invalid"'
      else herald.change_member(lease, item.change, members < max_members)
    end;
    members := members + 1;
  end loop;

  if present is not null then
    update herald.room_members m
    set leaves_at = case when m.leaves_at is null then clock_timestamp() + herald.room_grace() end
    where m.lease = write_members.lease
      and (m.leaves_at is null) <> (m.id in (select json_array_elements_text(present)));
  end if;
  perform herald.sweep_members();
  return to_jsonb(outcomes);
end
$$;
