-- The members of rooms as live rows. Those of the room doc.7 are the rows of the channel herald.room.doc.7.

insert into herald.room_upkeep default values on conflict do nothing;

create or replace view herald.members as
select room collate "default" as room, id collate "default" as id, sub, state::jsonb as state from herald.room_members;

-- The room whose members a channel carries, or null.
create or replace function herald.room_of(channel text) returns text
language sql immutable parallel safe
return case when pg_catalog.starts_with(channel, 'herald.room.') then pg_catalog.substr(channel, 13) end;

-- A member's row, as pages and messages spell it. By `turn` a client knows that the row shows what it last said.
create or replace function herald.member_json(member herald.room_members) returns text
language sql stable set search_path = pg_catalog, pg_temp
return format(
  '{"id":%s,"sub":%s,"state":%s,"turn":%s}',
  to_json((member).id), coalesce(to_json((member).sub), 'null'), (member).state, (member).changed_turn
);

-- Logs a change as a watch would. Every member of the room is sent it, so it leaves out the old row.
create or replace function herald.log_member(op text, member herald.room_members) returns void
language sql set search_path = pg_catalog, pg_temp
return herald.append('herald.room.' || (member).room, format(
  '{"op":"%s","table":"members","key":{"id":%s},"new":%s,"txid":"%s"}',
  op, to_json((member).id), case when op = 'delete' then 'null' else herald.member_json(member) end, pg_current_xact_id()
));

create or replace function herald.report_member() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  if tg_op = 'TRUNCATE' then
    perform herald.log_member('delete', member) from herald.room_members member;
  elsif tg_op = 'DELETE' then
    perform herald.log_member('delete', old);
  elsif tg_op = 'INSERT' or (old.sub, old.state) is distinct from (new.sub, new.state) then
    perform herald.log_member(lower(tg_op), new);
  end if;
  return null;
end
$$;

do $$
begin
  if not exists (select from pg_trigger where tgrelid = 'herald.room_members'::regclass and tgname = 'report_member') then
    create trigger report_member after insert or delete or update of sub, state on herald.room_members
      for each row execute function herald.report_member();
    create trigger report_truncate before truncate on herald.room_members execute function herald.report_member();
    alter table herald.room_members enable always trigger report_member, enable always trigger report_truncate;
  end if;
end
$$;

-- One page of a room's members, for herald.read_rows.
create or replace function herald.read_members(
  room text, after text, max_rows integer, max_bytes integer, out page text, out row_count integer, out next text
)
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  with listed as (
    select m.id, format('[{"id":%s},%s]', to_json(m.id), herald.member_json(m)) as pair
    from herald.room_members m
    where m.room = read_members.room and m.id > coalesce(after, '')
  ), placed as (
    select *, row_number() over in_order <= max_rows
      and sum(octet_length(pair)) over in_order - octet_length(pair) < max_bytes as fits
    from listed window in_order as (order by id)
  )
  select '[' || coalesce(string_agg(pair, ',' order by id) filter (where fits), '') || ']', count(*) filter (where fits),
    case when not bool_and(fits) then max(id) filter (where fits) end
  into page, row_count, next
  from placed;
end
$$;

-- The NOTIFY channel of signals. The row is missing after its table has been emptied.
create or replace function herald.signal_channel() returns text
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  if not exists (select from herald.room_upkeep) then
    insert into herald.room_upkeep default values on conflict do nothing;
  end if;
  return (select signal_channel from herald.room_upkeep);
end
$$;

grant execute on function herald.room_of to public;
