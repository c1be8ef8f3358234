-- Takes a watch's messages to NOTIFY or to the log.
--
-- The right to execute herald.log_change is the right to make a durable watch. Each durable watch has a trigger that
-- names this function and the watch's template. Postgres checks the right when that trigger is made, so the trigger
-- is the watch's permit from then on: revoking the right fails no write, and the table's owner needs no right.

-- Whether a channel starts as the template does, which every channel of the template must.
create or replace function herald.is_channel_of(template text, channel text) returns boolean
language sql immutable
return channel = template or strpos(template, '{') > 0 and starts_with(channel, split_part(template, '{', 1));

-- Whether a role may speak for the watches of a table: it has the rights of the table's owner or, after a change of
-- owner, of a watch's function.
create or replace function herald.speaks_for(author name, root oid) returns boolean
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  if pg_has_role(author, (select relowner from pg_class where oid = root), 'usage') then
    return true;
  end if;
  return exists (
    select from pg_trigger join pg_proc on pg_proc.oid = tgfoid
    where tgrelid = root and prosecdef and tgname ~ '^0_herald_[0-9a-f]+_(rows|truncate)$' and pg_has_role(author, proowner, 'usage')
  );
end
$$;

-- The way to the log for a compiled watch whose owner may not publish is an insert into herald.watch_outbox, which
-- never keeps a row.
create or replace function herald.log_for_watch() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp
set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
declare
  sent text;
begin
  if not herald.speaks_for(new.author, new.root) or not exists (
    select from pg_trigger
    where tgrelid = new.root and tgfoid = 'herald.log_change'::regproc and tgnargs = 1
      and herald.is_channel_of(convert_from(rtrim(tgargs, decode('00', 'hex')), getdatabaseencoding()), new.channel)
  ) then
    -- Above READ COMMITTED, the writer's snapshot may be older than the watch, and a retry will see it.
    raise exception 'pgherald: % has no durable watch with the channel "%".', new.author, new.channel
      using errcode = case when current_setting('transaction_isolation') like 'read %'
        then 'insufficient_privilege' else 'serialization_failure' end;
  end if;
  sent := herald.publish(new.channel, new.payload);
  return null;
end
$$;

do $$
begin
  if not exists (select from pg_trigger where tgrelid = 'herald.watch_outbox'::regclass) then
    create trigger log_for_watch before insert on herald.watch_outbox for each row execute function herald.log_for_watch();
    alter table herald.watch_outbox enable always trigger log_for_watch;
  end if;
end
$$;

-- Sends `messages`, which are channels and payloads in turn, with the caller's rights.
create or replace function herald.send_messages(watch herald.watch_definition, messages text[]) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
  for i in 1 .. cardinality(messages) by 2 loop
    if not watch.durable then
      perform pg_notify(messages[i], messages[i + 1]);
    elsif has_function_privilege('herald.publish(text, text)'::regprocedure, 'execute') then
      perform herald.publish(messages[i], messages[i + 1]);
    else
      insert into herald.watch_outbox (root, channel, payload) values (watch.root, messages[i], messages[i + 1]);
    end if;
  end loop;
end
$$;

revoke execute on function herald.log_for_watch from public;
grant execute on function herald.is_channel_of, herald.speaks_for, herald.send_messages to public;
