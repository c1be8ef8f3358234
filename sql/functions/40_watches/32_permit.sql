-- herald.log_change, which a durable watch names in the trigger that is its permit. 30_delivery.sql explains why.

-- Under the shared triggers (45_legacy/), this logs what the trigger before it has left in two settings.
-- That trigger runs as the writer, since turning a row into JSON can run users' code. This one has the schema
-- owner's rights, and handles only text. For a compiled watch its trigger never fires.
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

-- The durable watches. Each has a permit: a trigger that names herald.log_change and the watch's template.
create or replace view herald.watch_permits as
select tgrelid::regclass as root, left(tgname, 18) as prefix,
  convert_from(rtrim(tgargs, decode('00', 'hex')), getdatabaseencoding()) as template
from pg_trigger
where tgfoid = 'herald.log_change'::regproc
  and case when tgnargs = 1 and tgparentid = 0 then starts_with(tgname, '0_herald_') and strpos(tgname, '_member_') = 0 end;

revoke execute on function herald.log_change from public;
