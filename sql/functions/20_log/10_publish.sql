-- Writing to the log. 30_sequencer.sql explains the advisory locks.

-- Appends a message that is known to be within the limits. It notifies only a sleeping sequencer, so that busy
-- writers stay clear of the lock that makes notifying transactions commit one at a time.
-- Every durable write runs it, so it qualifies its names instead of paying for a SET clause.
create or replace function herald.append(channel text, payload text) returns void
language plpgsql as $$
begin
  insert into herald.pending (channel, payload) values (append.channel, append.payload);
  if not (case
    when not pg_catalog.pg_try_advisory_xact_lock_shared(1751478881, 1) then false
    when not pg_catalog.pg_try_advisory_lock_shared(1751478881, 2) then false
    else pg_catalog.pg_advisory_unlock_shared(1751478881, 2)
  end) then
    notify "herald.wake";
  end if;
end
$$;

create or replace function herald.publish(channel text, payload text default '') returns void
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

create or replace function herald.publish(channel text, payload jsonb) returns void
language sql set search_path = pg_catalog, pg_temp
return herald.publish(channel, payload::text);

create or replace function herald.publish(channel text, payload json) returns void
language sql set search_path = pg_catalog, pg_temp
return herald.publish(channel, payload::text);
