-- What a table's owner can say about changes that its watches do not report.

-- Gives the watch's listeners a gap, and so makes the copies of its rows load again, if this transaction commits.
create or replace function herald.send_reload(watch herald.watch_definition) returns void
language sql set search_path = pg_catalog, pg_temp
return case
  when watch.durable then herald.ask(watch.root, watch.prefix, 'reload')
  else pg_notify('herald.reload', herald.template(watch))
end;

-- Makes the live copies of the table's rows load again, and counts the watches.
create or replace function herald.reload("table" regclass, name text default null) returns integer
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  watch herald.watch_definition;
  told integer := 0;
begin
  perform herald.check_owner("table", 'reload');
  for watch in select * from unnest(herald.find_watches("table", name)) where rows loop
    perform herald.send_reload(watch);
    told := told + 1;
  end loop;
  if told = 0 then
    raise exception '% has no watch with rows%. See herald.watches.', "table", coalesce(' named "' || name || '"', '')
      using errcode = 'undefined_object';
  end if;
  return told;
end
$$;

-- Stops the messages of the table's watches, or of the named one, for the rest of this transaction, and counts the
-- watches. At the commit their listeners get a gap. Other transactions are neither muted nor held up.
create or replace function herald.mute("table" regclass, name text default null) returns integer
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  watches herald.watch_definition[];
  watch herald.watch_definition;
begin
  perform herald.check_owner("table", 'mute');
  -- Writing takes this lock anyway. It keeps the watches from being replaced between here and the write.
  execute format('lock table only %s in row exclusive mode', "table");
  watches := herald.find_watches("table", name);
  if watches is null then
    raise exception '% has no watch%. %', "table", coalesce(' named "' || name || '"', ''),
      case when pg_partition_root("table") <> "table"
        then format('It is a partition of %s, so mute the parent that is watched.', pg_partition_root("table"))
        else 'See herald.watches.' end
      using errcode = 'undefined_object';
  end if;
  foreach watch in array watches loop
    perform herald.send_reload(watch), herald.ask(watch.root, watch.prefix, 'mute');
  end loop;
  perform set_config('herald.muted', 'on', true);
  return cardinality(watches);
end
$$;

grant execute on function herald.send_reload, herald.reload, herald.mute to public;
