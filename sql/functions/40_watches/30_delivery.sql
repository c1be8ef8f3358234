-- Takes a watch's messages to NOTIFY or to the log.
--
-- The right to execute herald.log_change is the right to make a durable watch. Each durable watch has a trigger that
-- names this function and the watch's template. Postgres checks the right when that trigger is made, so the trigger
-- proves it from then on: revoking the right fails no write, and the table's owner needs no right of its own.

-- Whether a channel starts as the template does, which every channel of the template must.
create or replace function herald.is_channel_of(template text, channel text) returns boolean
language sql immutable
return channel = template or strpos(template, '{') > 0 and starts_with(channel, split_part(template, '{', 1));

-- Under the shared triggers, this logs what the trigger before it has left in two settings. That trigger runs as the
-- writer, since turning a row into JSON can run users' code. This one has the schema owner's rights, and handles
-- only text. For a compiled watch its trigger never fires.
--
-- An upgrade can commit between the two triggers, so it reads the settings as every version has written them:
-- 'own' stands for the watch's fixed channel, and one payload may serve for all channels.
create or replace function herald.log_change() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  listed text := coalesce(nullif(current_setting('herald.channels', true), ''), '{}');
  channels text[] := case listed when 'own' then array[tg_argv[0]] else listed::text[] end;
  payloads text[] := string_to_array(current_setting('herald.payloads', true), chr(30));
begin
  -- The writer can read a setting, and may have no right to read the row.
  perform set_config('herald.payloads', '', true), set_config('herald.channels', '', true);
  for i in 1 .. cardinality(channels) loop
    if herald.is_channel_of(tg_argv[0], channels[i]) is not true then
      raise exception 'pgherald: the channel "%" is not one of this watch.', channels[i]
        using errcode = 'insufficient_privilege';
    end if;
    perform herald.publish(channels[i], coalesce(payloads[i], payloads[1]));
  end loop;
  return null;
end
$$;

-- The way to the log for a compiled watch whose owner may not publish. It is a view because a function with the
-- schema owner's rights cannot tell who called it, while a column that no caller may set can.
create or replace view herald.watch_outbox as
select null::name as author, null::oid as root, null::text as channel, null::text as payload where false;
alter view herald.watch_outbox alter column author set default current_user;

-- The author must have the rights of the table's owner or, after a change of owner, of the watch's function.
create or replace function herald.log_for_watch() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp
set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
declare
  allowed boolean;
  sent text;
begin
  select pg_has_role(new.author, (select relowner from pg_class where oid = new.root), 'usage')
  into allowed
  from pg_trigger
  where tgrelid = new.root and tgfoid = 'herald.log_change'::regproc and tgnargs = 1
    and herald.is_channel_of(convert_from(rtrim(tgargs, decode('00', 'hex')), getdatabaseencoding()), new.channel);
  if not allowed then
    allowed := exists (
      select from pg_trigger join pg_proc on pg_proc.oid = tgfoid
      where tgrelid = new.root and prosecdef and tgname ~ '^0_herald_' and pg_has_role(new.author, proowner, 'usage')
    );
  end if;
  if allowed is not true then
    -- Above READ COMMITTED, the writer's snapshot may be older than the watch, and a retry will see it.
    raise exception 'pgherald: % has no durable watch with the channel "%".', new.author, new.channel
      using errcode = case when current_setting('transaction_isolation') like 'read %'
        then 'insufficient_privilege' else 'serialization_failure' end;
  end if;
  sent := herald.publish(new.channel, new.payload);
  return new;
end
$$;

create or replace trigger log_for_watch instead of insert on herald.watch_outbox
for each row execute function herald.log_for_watch();

-- Sends `messages`, which are channels and payloads in turn, with the caller's rights.
create or replace function herald.deliver(watch jsonb, root regclass, messages text[]) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
  for i in 1 .. cardinality(messages) by 2 loop
    if watch @> '{"durable": false}' then
      perform pg_notify(messages[i], messages[i + 1]);
    elsif has_function_privilege('herald.publish(text, text)'::regprocedure, 'execute') then
      perform herald.publish(messages[i], messages[i + 1]);
    else
      insert into herald.watch_outbox (root, channel, payload) values (deliver.root, messages[i], messages[i + 1]);
    end if;
  end loop;
end
$$;

-- The shared triggers, which run as the writer. They serve a watch that has no function of its own: one that an
-- earlier version made, or one whose table's owner may create a function nowhere.
create or replace function herald.hand_over(watch jsonb, messages text[]) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
  if watch @> '{"durable": false}' then
    perform herald.deliver(watch, null, messages);
  else
    -- Both are always set, so that herald.log_change never finds what the writer may have put there.
    -- The payloads are joined by a control character that JSON cannot hold.
    perform set_config('herald.channels', coalesce(array_agg(part) filter (where place % 2 = 1), '{}')::text, true),
      set_config('herald.payloads', coalesce(string_agg(part, chr(30)) filter (where place % 2 = 0), ''), true)
    from unnest(messages) with ordinality as parts (part, place);
  end if;
end
$$;

create or replace function herald.report_rows() returns trigger
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
  perform herald.hand_over(tg_argv[0]::jsonb, herald.row_messages(
    tg_argv[0]::jsonb, tg_relid, tg_name, tg_op, old, new, old.xmin, old.cmax, new.xmax, new.cmin, new.ctid
  ));
  return null;
end
$$;

create or replace function herald.report_truncate() returns trigger
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
  perform herald.hand_over(tg_argv[0]::jsonb, herald.truncate_messages(tg_argv[0]::jsonb, tg_relid, tg_name, tg_when));
  return null;
end
$$;

revoke execute on function herald.log_change, herald.log_for_watch from public;
grant execute on function
  herald.is_channel_of, herald.deliver, herald.hand_over, herald.report_rows, herald.report_truncate
to public;
