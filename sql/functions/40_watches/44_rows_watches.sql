-- Which watch has the rows of a channel, and whether it can keep them right.

-- The watches with rows, or with `channel` those that have it. Any owner can write a trigger's argument, so only those
-- with the permit of a durable watch count.
create or replace function herald.rows_watches(channel text default null)
returns table (watch herald.watch_definition, reporter oid)
language plpgsql stable set search_path = pg_catalog, pg_temp set jit = off as $$
declare
  permit record;
begin
  for permit in
    select * from (select root as relation, prefix, template from herald.watch_permits offset 0) as permits
    where channel is null or herald.could_be_channel_of(template, channel)
  loop
    continue when channel is not null and herald.channel_values(permit.template, channel) is null;
    for reporter in
      select function from herald.watch_triggers where relation = permit.relation and name = (permit.prefix || 'rows')::name and on_root
    loop
      watch := herald.watch_with_prefix(permit.relation, permit.prefix);
      if watch.rows and herald.template(watch) = permit.template then
        return next;
      end if;
    end loop;
  end loop;
end
$$;

-- What keeps a table from being watched with rows. A `cause` names no table, so that a client may be told it.
create or replace function herald.rows_obstacles(watch herald.watch_definition) returns table (cause text, fix text)
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  own record;
  virtual text;
begin
  select relkind, relhassubclass, relowner, relrowsecurity and relforcerowsecurity as forced into own
  from pg_class where oid = watch.root;
  if herald.key_columns(watch.root) = '{}' then
    return query select 'Rows need a key.', format(
      'Add a primary key, or name a unique index on NOT NULL columns: alter table %s replica identity using index %s;', watch.root,
      coalesce((
        select min(quote_ident(relname)) from pg_index join pg_class on oid = indexrelid
        where indrelid = watch.root and indisunique and indimmediate and indpred is null and indexprs is null
      ), '...'));
  end if;
  if own.relkind <> 'p' and own.relhassubclass and exists (select from pg_inherits where inhparent = watch.root) then
    return query select 'Rows need a key that is unique, and other tables inherit from this one.', 'Use partitions, or watch each table.';
  end if;
  if own.forced and not (select rolsuper or rolbypassrls from pg_roles where oid = own.relowner) then
    return query select 'Rows are read as the table''s owner, from whom forced row-level security may hide some.',
      'Use NO FORCE ROW LEVEL SECURITY.';
  end if;
  select string_agg(quote_ident(attname), ', ' order by attnum) into virtual
  from pg_attribute
  where attrelid = watch.root and attgenerated = 'v' and not attisdropped and (watch.columns is null or attname = any (watch.columns::name[]));
  if virtual is not null then
    return query select 'Triggers cannot read a virtual column, so rows would differ from messages.',
      format('List the columns other than %s in "columns", or make it STORED.', virtual);
  end if;
  if array_position(herald.current_names(watch, watch.channel_columns), null) is not null then
    return query select 'Rows cannot be found without the columns of the channel.', 'Watch the table again.';
  end if;
end
$$;

-- What keeps a watch from serving rows that are right: those obstacles, and whatever its triggers cannot follow.
create or replace function herald.rows_problems(watch herald.watch_definition) returns table (cause text, fix text)
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  compile constant text := 'As the table''s owner, run: select herald.compile_watches();';
  triggers record;
begin
  return query select * from herald.rows_obstacles(watch);
  select bool_and(enabled) as enabled, count(*) filter (where on_root) = 2 as whole,
    count(*) filter (where name = (prefix || 'input_rows')::name) >= cardinality(herald.input_members(watch)) as follows_inputs
  into triggers
  from herald.reporting_triggers(watch);
  if not (triggers.enabled and triggers.whole) then
    return query select 'Rows would not follow their changes while a trigger is disabled or missing.', 'Watch the table again.';
  end if;
  if herald.is_displaced(watch) then
    return query select 'The watched table has been renamed, and another has taken its name.',
      format('Use herald.watch on the one that you mean: %s or %s.', watch.table_name, watch.root);
  end if;

  if watch.condition is null then
    return;
  elsif watch.unseen_input is not null then
    return query select 'The watch''s condition can change with no write that it sees, so the rows need a live query.', format(
      'Use herald.watch_query, with "every" for the clock, or take out of the condition what depends on %s. '
      'A function that reads only its arguments can be declared IMMUTABLE.', watch.unseen_input);
  elsif watch.input_tables is null then
    -- An earlier version made the watch, and did not examine its condition.
    if watch.condition ~* '[[:<:]](select|table|now|today|current_[a-z]+|localtime|localtimestamp|clock_timestamp|random)[[:>:]]' then
      return query select 'The watch''s condition may depend on more than the row.', compile;
    end if;
  elsif not triggers.follows_inputs or cardinality(herald.named_relations(watch.input_tables)) < cardinality(watch.input_tables)
    or watch.input_digest is not null and watch.input_digest is distinct from herald.input_digest(watch)
  then
    return query select 'What the watch''s condition reads has changed.', compile;
  end if;
end
$$;

-- What works as it was asked to, but is likely to surprise.
create or replace function herald.watch_warnings(watch herald.watch_definition) returns setof text
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  return query
  select format('The column %I is a char(n), whose padding stays in the name of the channel. '
    'Use text or varchar, or pad the name with spaces.', attname)
  from pg_attribute
  where attrelid = watch.root and attname = any (watch.channel_columns::name[]) and not attisdropped
    and herald.base_type(atttypid) = 'bpchar'::regtype and atttypmod <> 5;
  if watch.rows and (select relrowsecurity from pg_class where oid = watch.root) then
    return next 'Listeners bypass the table''s row-level security, and get every row of their channel. '
      'Use private channels that match the policies, or herald.watch_query with a role.';
  end if;
end
$$;

grant execute on function herald.rows_watches, herald.rows_obstacles, herald.rows_problems, herald.watch_warnings to public;
