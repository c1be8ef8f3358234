-- Turns a truncate into messages. It is reported before it happens, while the rows can still tell their channels.

-- The channels that a table's rows are on. It raises if the caller may not see every row, since the tenants that
-- it misses would never be told.
create or replace function herald.occupied_channels(watch herald.watch_definition, relation regclass) returns text[]
language plpgsql set search_path = pg_catalog, pg_temp set extra_float_digits = 1 as $$
declare
  isolation text := current_setting('transaction_isolation');
  names text[] := herald.current_names(watch, watch.channel_columns);
  channels text[];
begin
  if cardinality(names) = 0 then
    return array[watch.channel];
  elsif row_security_active(relation) then
    raise exception 'row-level security may hide rows' using errcode = 'insufficient_privilege';
  elsif isolation not like 'read %' then
    raise exception 'a % snapshot may hide rows', isolation using errcode = 'invalid_transaction_state';
  end if;
  execute format(
    'select array(select herald.fill_channel($1, parts, $2) '
    'from (select distinct %s collate "C" as parts from %s %s as item) as occupied)',
    herald.parts_sql(watch.root, names, 'item'),
    (select case when relkind <> 'p' then 'only' end from pg_class where oid = relation),
    relation
  ) into channels using herald.template(watch), watch.durable;
  return channels;
end
$$;

do $$
begin
  execute 'alter function herald.occupied_channels ' || herald.fixed_settings(true, false);
end
$$;

-- A truncate of a partitioned table fires the triggers of its partitions next, for rows that its own message covers.
-- It leaves them a note here. Each role sees only its own notes, so a writer cannot forge one to hide a truncate.
create or replace view herald.own_covered_partitions with (security_barrier) as
select * from herald.covered_partitions where author = current_user and writer = pg_current_xact_id_if_assigned()
with check option;

-- The messages for one firing of a truncate trigger on `relation`, as channels and payloads in turn.
create or replace function herald.messages_for_truncate(watch herald.watch_definition, relation regclass, moment text)
returns text[]
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  root regclass := watch.root;
  own record;
  names text[] := parse_ident(relation::text);
  payload text;
  channels text[];
begin
  if root is null then
    return '{}';
  end if;
  select relkind, relispartition, relowner into own from pg_class where oid = relation;
  -- The shared triggers run as the writer, whose notes count only if it could as well disable the trigger.
  if (own.relkind = 'p' or own.relispartition)
    and (watch.function is not null or pg_has_role(own.relowner, 'usage'))
  then
    if moment = 'AFTER' then
      delete from herald.own_covered_partitions where prefix = watch.prefix;
    elsif exists (select from herald.own_covered_partitions where prefix = watch.prefix and member = relation) then
      return '{}';
    elsif own.relkind = 'p' then
      insert into herald.own_covered_partitions (prefix, member)
      select watch.prefix, herald.table_tree(relation);
    end if;
  end if;
  if moment = 'AFTER' then
    return '{}';
  elsif watch.channel_columns <> '{}' and herald.outranks_owner(watch) then
    raise exception 'pgherald: a truncate of % could not tell every channel, since the table has another owner than '
      'its watch. Use DELETE, or have the owner run: select herald.compile_watches();', relation
      using errcode = 'insufficient_privilege';
  end if;

  begin
    channels := herald.occupied_channels(watch, relation);
  exception when others then
    raise exception 'pgherald: a truncate of % could not tell every channel: %. Use DELETE, or truncate in READ '
      'COMMITTED with every row in sight.',
      relation, case when left(sqlstate, 2) in ('25', '42') then sqlerrm else 'SQLSTATE ' || sqlstate end
      using errcode = sqlstate, hint = 'If listeners need not hear of truncates, leave them out of the watch''s operations.';
  end;
  payload := herald.message_head('truncate', root) || 'null,"new":null,"old":null';
  if root <> relation or own.relkind <> 'p' and exists (select from pg_inherits where inhparent = root) then
    payload := payload || format(',"partition":{"schema":%s,"table":%s}', to_json(names[1]), to_json(names[2]));
  end if;
  payload := payload || herald.message_end(watch);
  return array(select unnest(array[channel, payload]) from unnest(channels) as channel);
end
$$;

grant execute on function herald.occupied_channels, herald.messages_for_truncate to public;
