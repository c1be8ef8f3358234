-- The general path's entry for a row, which also puts right a change that a later one has overtaken.

-- The messages for a change, and then those that keep a copy right if later changes have overtaken it.
--
-- Postgres runs a statement's AFTER triggers when the statement ends. A trigger or function that writes to the table
-- in the meantime has its changes reported first, although they came later. So if the row that this change wrote has
-- been replaced, or the key that it gave up has been taken, the present state of that key is reported again.
create or replace function herald.ordered_messages(
  watch herald.watch_definition, relation regclass, operation text, old_item anyelement, new_item anyelement,
  system_columns herald.system_columns
) returns text[]
language plpgsql set search_path = pg_catalog, pg_temp set row_security = off as $$
declare
  messages text[] := herald.change_messages(watch, operation, old_item, new_item);
  -- The new row's ctid, if the row may have been replaced.
  version tid := case when system_columns.new_xmax <> '0' then system_columns.new_ctid end;
  -- The command that made the change. A row that the same command wrote has its own report still to come. It is not
  -- known for a row that one transaction both wrote and replaced.
  command cid := case
    when system_columns.new_xmax = '0' then system_columns.new_cmin
    when operation = 'DELETE' and age(system_columns.old_xmin) > 0 then system_columns.old_cmax
  end;
  -- The old row is no longer needed when this is read, and PostgreSQL 15 cannot declare another of its type.
  present alias for old_item;
  found_rows bigint;
  current boolean;
  by_key text;
begin
  if messages = '{}' or watch.key = '{}' or operation = 'INSERT' and version is null
    or not watch.operations @> '{insert,update,delete}' or herald.outranks_owner(watch)
  then
    return messages;
  end if;
  if operation = 'UPDATE' and version is null and strpos(messages[2], '"oldKey":') = 0
    and starts_with(messages[2], '{"op":"update"')
  then
    return messages;
  end if;

  by_key := format('from only %s as item where %s', relation, herald.same_key_sql(watch.root, 'item', '($1)'));
  if operation <> 'INSERT' then
    execute format('select item.* %s and (%s) is not true and (item.cmin = $3 and item.xmax = ''0'' and $4) is not true',
      by_key, herald.same_key_sql(watch.root, 'item', '($2)'))
    into present using old_item, new_item, command, not herald.has_deferrable_key(watch.root);
    get diagnostics found_rows = row_count;
    if found_rows > 0 then
      messages := messages || herald.change_messages(watch, 'INSERT', present, present);
    end if;
  end if;
  if version is not null then
    execute format('select exists (select %s and item.ctid = $2)', by_key) into current using new_item, version;
    if not current then
      execute 'select item.* ' || by_key into present using new_item;
      get diagnostics found_rows = row_count;
      messages := messages || herald.change_messages(
        watch, case found_rows when 0 then 'DELETE' else 'UPDATE' end, new_item, present
      );
    end if;
  end if;
  return messages;
exception when others then
  -- Forced row-level security, or a writer without SELECT under the shared triggers, rules out the second look, and so
  -- may a lock or a fault. Copies of rows cannot do without it.
  if watch.rows then
    perform herald.ask_once(null, watch.prefix, 'reload');
  end if;
  return messages;
end
$$;

-- herald.ordered_messages under the fixed settings, which the block below gives it.
create or replace function herald.fixed_messages(
  watch herald.watch_definition, relation regclass, operation text, old_item anyelement, new_item anyelement,
  system_columns herald.system_columns
) returns text[]
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
  return herald.ordered_messages(watch, relation, operation, old_item, new_item, system_columns);
end
$$;

do $$
begin
  execute 'alter function herald.fixed_messages ' || herald.fixed_settings(true, true);
end
$$;

-- The messages for one firing of a row trigger on `relation`. The functions above get the watch with the key and the
-- channel's columns as they are now. Without generic plans, Postgres would plan most look-ups in the catalog afresh
-- for each row.
create or replace function herald.messages_for_row(
  watch herald.watch_definition, relation regclass, operation text, old_item anyelement, new_item anyelement,
  system_columns herald.system_columns
) returns text[]
language plpgsql set search_path = pg_catalog, pg_temp set plan_cache_mode = force_generic_plan set jit = off as $$
begin
  if watch.root is null then
    return '{}';
  end if;
  watch.key := herald.key_columns(watch.root);
  watch.channel_columns := herald.current_names(watch, watch.channel_columns);
  if array_position(watch.channel_columns, null) is not null then
    raise warning 'pgherald: % lacks a column of its channel "%". Watch it again.', watch.root, watch.channel;
  end if;
  if watch.rows and herald.has_deferrable_key(watch.root) then
    perform herald.ask_once(null, watch.prefix, 'order by commit');
  end if;
  if herald.needs_fixed_settings(watch, watch.key || watch.channel_columns) then
    return herald.fixed_messages(watch, relation, operation, old_item, new_item, system_columns);
  end if;
  return herald.ordered_messages(watch, relation, operation, old_item, new_item, system_columns);
end
$$;

grant execute on function herald.ordered_messages, herald.fixed_messages, herald.messages_for_row to public;
