-- Tells the live copies of a table's rows to load again, when rows have changed with no trigger firing.

-- Tells every live copy of one watch's rows to load again, and counts the channels.
create or replace function herald.send_reload(watch herald.watch_definition) returns integer
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  payload text := herald.message_head('reload', watch.root) || 'null,"new":null,"old":null' || herald.message_end(watch);
  channels text[] := herald.occupied_channels(watch, watch.root);
begin
  perform herald.send_messages(watch, array(select unnest(array[channel, payload]) from unnest(channels) as channel));
  return cardinality(channels);
exception when invalid_transaction_state or insufficient_privilege then
  raise exception 'The live copies of % could not be told to load again: %. Use READ COMMITTED, as a role that sees '
    'every row.', watch.root, sqlerrm using errcode = sqlstate;
end
$$;

-- After DDL that changed rows without firing triggers, makes the live copies of the table's rows load again.
create or replace function herald.reload("table" regclass, name text default null) returns integer
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  told integer;
begin
  perform herald.check_owner("table", 'reload');
  select sum(herald.send_reload(watch)) into told
  from herald.rows_watches()
  where (watch).root = "table" and (name is null or (watch).name = name);
  if told is null then
    raise exception '% has no watch with rows%. See herald.watches.', "table", coalesce(' named "' || name || '"', '')
      using errcode = 'undefined_object';
  end if;
  return told;
end
$$;

grant execute on function herald.send_reload, herald.reload to public;
