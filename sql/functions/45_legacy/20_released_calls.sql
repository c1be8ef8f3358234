-- The calls in trigger functions that version 0.1 compiled. Such a function stays in use until a role that owns its
-- table compiles it again, so these keep their names and arguments. Each hands over to its successor.

create or replace function herald.fits(root regclass, names text[], shape text) returns boolean
language sql immutable
return herald.is_as_compiled(root, names, shape);

create or replace function herald.firing_table(watch jsonb, relation regclass, trigger_name name) returns regclass
language sql stable
return (herald.fired_watch(watch, relation, trigger_name)).root;

create or replace function herald.deliver(watch jsonb, root regclass, messages text[]) returns void
language sql
return herald.send_messages(herald.parse_watch(watch, root), messages);

create or replace function herald.row_messages(
  watch jsonb, relation regclass, trigger_name name, operation text, old_item anyelement, new_item anyelement,
  old_xmin xid, old_cmax cid, new_xmax xid, new_cmin cid, new_ctid tid
) returns text[]
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
  return herald.messages_for_row(
    herald.fired_watch(watch, relation, trigger_name), relation, operation, old_item, new_item,
    (old_xmin, old_cmax, new_xmax, new_cmin, new_ctid)::herald.system_columns
  );
end
$$;

create or replace function herald.truncate_messages(watch jsonb, relation regclass, trigger_name name, moment text)
returns text[]
language sql
return herald.messages_for_truncate(herald.fired_watch(watch, relation, trigger_name), relation, moment);

grant execute on function
  herald.fits, herald.firing_table, herald.deliver, herald.row_messages, herald.truncate_messages
to public;
