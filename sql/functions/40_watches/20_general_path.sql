-- The general path, which turns a change to one row into messages for any watch on any table. It asks the catalog
-- each time, so it is slow. It serves what a compiled function leaves to it: an altered table, a row that is too big
-- or cannot be read, and a change that another has overtaken.

-- Whether a row meets the condition. Null if that cannot be told.
create or replace function herald.meets_condition(item anyelement, watch herald.watch_definition) returns boolean
language plpgsql set search_path = pg_catalog, pg_temp set row_security = off as $$
declare
  query text := herald.condition_sql(watch, '($1)');
  met boolean;
begin
  if herald.outranks_owner(watch) and (
    watch.condition ~* '[[:<:]](select|table)[[:>:]]' or watch.condition_types
      <> herald.column_types(watch.root, herald.current_names(watch, watch.condition_columns))
  ) then
    raise insufficient_privilege;
  end if;
  perform set_config('search_path', herald.search_path(watch), true);
  execute query into met using item;
  return met is true;
exception when others then
  -- The error's own text may quote a value that the writer has no right to read.
  raise warning 'pgherald: the condition on % failed with SQLSTATE %, so only the row''s key is sent.', watch.root, sqlstate;
  return null;
end
$$;

-- The JSON text of the named columns of a row that is given as JSON. Null if one of them is missing.
create or replace function herald.pick_columns(item json, names text[]) returns text
language plpgsql immutable strict set search_path = pg_catalog, pg_temp as $$
declare
  name text;
  picked text := '';
begin
  foreach name in array names loop
    picked := picked || ',' || to_json(name)::text || ':' || (item -> name)::text;
  end loop;
  return '{' || substr(picked, 2) || '}';
end
$$;

-- The JSON text of one column, or null if it cannot be read. With `or_text`, the column's plain text will do.
create or replace function herald.read_column(item anyelement, name text, use_casts boolean, or_text boolean)
returns text
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  value text;
begin
  begin
    if use_casts then
      execute format('select coalesce(to_json(($1).%I)::text, ''null'')', name) into value using item;
    end if;
  exception when others then
    value := null;
  end;
  if value is null and or_text then
    execute format('select case num_nulls(($1).%1$I) when 1 then ''null'' else to_json(concat(($1).%1$I))::text end', name)
      into value using item;
  end if;
  return value;
end
$$;

-- One side of a change: its channel, and the JSON text of its key and of what the watch sends. `body` is null if it
-- cannot be read. The first try reads the row whole. Only if that raises does the second go column by column.
create or replace function herald.read_row(
  item anyelement, watch herald.watch_definition, wanted text[], use_casts boolean,
  out channel text, out key text, out body text
)
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  whole json;
  parts text[] := '{}';
  name text;
  value text;
begin
  begin
    if use_casts then
      whole := to_json(item);
      body := case when wanted is null then whole::text end;
      body := coalesce(body, herald.pick_columns(whole, wanted));
      key := herald.pick_columns(whole, nullif(watch.key, '{}'));
      foreach name in array watch.channel_columns loop
        parts := parts || ((whole -> name)::jsonb #>> '{}');
      end loop;
    end if;
  exception when others then
    whole := null;
  end;

  if whole is null then
    select '{' || string_agg(to_json(one)::text || ':' || herald.read_column(item, one, use_casts, true), ',') || '}'
    into key from unnest(watch.key) as one;
    begin
      if wanted is not null then
        select case when count(*) = count(member) then '{' || coalesce(string_agg(member, ','), '') || '}' end
        into body
        from unnest(wanted) as one,
          lateral (select to_json(one)::text || ':' || herald.read_column(item, one, use_casts, false) offset 0) as m (member);
      end if;
    exception when program_limit_exceeded then
      body := null;
    end;
    parts := '{}';
    foreach name in array watch.channel_columns loop
      value := case when name is not null then herald.read_column(item, name, use_casts, true) end;
      begin
        parts := parts || (value::jsonb #>> '{}');
      exception when others then
        parts := parts || value;
      end;
    end loop;
  end if;
  channel := herald.fill_channel(herald.template(watch), parts, watch.durable);
end
$$;

-- The messages for one change, as channels and payloads in turn.
create or replace function herald.change_messages(
  watch herald.watch_definition, operation text, old_item anyelement, new_item anyelement
) returns text[]
language plpgsql set search_path = pg_catalog, pg_temp set extra_float_digits = 1 as $$
declare
  max_bytes integer := herald.max_payload_bytes(watch.durable);
  wanted text[] := herald.sent_columns(watch);
  -- Whether each side is reported. Null means that the condition raised.
  has_old boolean := operation <> 'INSERT';
  has_new boolean := operation <> 'DELETE';
  use_casts boolean := true;
  whole boolean := true;
  old_channel text; old_key text; old_body text;
  new_channel text; new_key text; new_body text;
  unchanged boolean;
  op text;
  head text;
  ending text;
  payload text;
  messages text[] := '{}';
begin
  if watch.condition is not null then
    has_old := case when has_old then herald.meets_condition(old_item, watch) else false end;
    has_new := case when has_new then herald.meets_condition(new_item, watch) else false end;
    whole := has_old is not null and has_new is not null;
  end if;
  if herald.outranks_owner(watch) then
    use_casts := not exists (
      select from pg_cast join pg_proc on pg_proc.oid = castfunc
      where casttarget in ('json'::regtype, 'jsonb'::regtype) and not pg_has_role(proowner, current_user, 'usage')
    );
  end if;
  if has_old is not false then
    select * into old_channel, old_key, old_body from herald.read_row(old_item, watch, wanted, use_casts);
  end if;
  if has_new is not false then
    select * into new_channel, new_key, new_body from herald.read_row(new_item, watch, wanted, use_casts);
  end if;

  if old_channel = new_channel and whole and old_key is not distinct from new_key then
    unchanged := record_image_eq(old_item, new_item);
    if not unchanged and wanted <> '{}' and (old_body = new_body) is not false then
      execute 'select ' || herald.same_values_sql(wanted || watch.key, '($1)', '($2)') into unchanged using old_item, new_item;
    end if;
    if unchanged then
      return messages;
    end if;
  end if;

  -- A row that changes channel, or crosses the condition, is a delete on one side and an insert on the other.
  foreach op in array case when old_channel = new_channel then '{update}' else array_remove(array[
    case when old_channel is not null then 'delete' end, case when new_channel is not null then 'insert' end
  ], null) end loop
    head := herald.message_head(op, watch.root) || coalesce(case op when 'delete' then old_key else new_key end, 'null')
      || case when op = 'update' and old_key <> new_key then ',"oldKey":' || old_key else '' end;
    ending := herald.message_end(watch);
    -- Two huge sides might not fit in one text, so one is measured first.
    payload := case when whole and (op = 'delete' or octet_length(new_body) <= max_bytes) then
      head || ',"new":' || case op when 'delete' then 'null' else new_body end
        || ',"old":' || case op when 'insert' then 'null' else old_body end || ending
    end;
    if payload is null or octet_length(payload) > max_bytes then
      ending := ',"new":null,"old":null,"truncated":true' || ending;
      payload := head || ending;
      if octet_length(payload) > max_bytes then
        payload := herald.message_head(op, watch.root) || 'null' || ending;
      end if;
    end if;
    messages := messages || array[case op when 'delete' then old_channel else new_channel end, payload];
  end loop;
  return messages;
end
$$;

grant execute on function
  herald.meets_condition, herald.pick_columns, herald.read_column, herald.read_row, herald.change_messages
to public;
