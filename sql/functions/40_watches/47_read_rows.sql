-- herald.read_rows, by which a listener has a watch's own reader give it a page.

-- Gives `root` back if the reader runs as its own owner, and raises otherwise. A reader's owner can alter it to run as
-- its caller. So this is asked in the statement that calls the reader, and of the cache from which the call is made.
create or replace function herald.require_definer(reader regprocedure, root regclass) returns regclass
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  opening text := format(
    E'CREATE OR REPLACE FUNCTION %s(regclass, text, text, integer, integer)\n RETURNS text[]\n LANGUAGE plpgsql\n SECURITY DEFINER\n',
    regexp_replace(reader::text, '[(][^(]*$', ''));
begin
  if starts_with(pg_get_functiondef(reader), opening) is not true then
    raise exception 'The function that reads the rows has been altered. Unwatch the table, and watch it again.'
      using errcode = 'object_not_in_prerequisite_state';
  end if;
  return root;
end
$$;

-- The template of the watch or the query that has the channel's rows, or null. It takes no lock on a table.
create or replace function herald.rows_template(channel text) returns text
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  return coalesce((select herald.template(watch) from herald.rows_watches(channel) limit 1), herald.query_template(channel));
end
$$;

-- Raises an error that has the client ask again, if the channel's shape has only just changed. A migration of several
-- steps passes through states that have no rows, and it may take a moment until the watch is compiled again.
create or replace function herald.wait_out_migration(channel text) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
  if exists (
    select from herald.shapes
    where changed_at between clock_timestamp() - interval '5 seconds' and clock_timestamp()
      and herald.channel_values(template, channel) is not null
  ) then
    raise exception 'The table of "%" is being changed. Ask again.', channel using errcode = 'lock_not_available';
  end if;
end
$$;

-- One page of a channel's rows, in the order of their key. `page` is a JSON array of [key, row], spelled as messages
-- spell them. `next` is the `after` of the next page. The last page has none, and has the `description` that
-- herald.describe_rows gives. `snapshot` is from before the reading.
-- An error's message is fit for a client, so only its detail and hint name the table.
create or replace function herald.read_rows(
  channel text, after text default null, max_rows integer default 5000, max_bytes integer default 1048576,
  out page text, out row_count integer, out next text, out snapshot text, out description text
)
language plpgsql security definer set search_path = pg_catalog, pg_temp set quote_all_identifiers = off
set plan_cache_mode = force_generic_plan set jit = off as $$
declare
  source record;
  result text[];
  fix text;
begin
  if (max_rows between 1 and 10000 and max_bytes between 1 and 8 * 1024 * 1024) is not true then
    raise exception 'A page holds 1 to 10000 rows, and 1 to 8388608 bytes.' using errcode = 'invalid_parameter_value';
  end if;
  if herald.room_of(channel) is not null then
    snapshot := pg_current_snapshot()::text;
    select * into page, row_count, next from herald.read_members(herald.room_of(channel), after, max_rows, max_bytes);
    return;
  end if;
  select (watch).root, reporter, (select reader from herald.watch_functions f where f.reporter = w.reporter),
    count(*) over () as rivals
  into source
  from herald.rows_watches(channel) as w;
  if not found then
    snapshot := pg_current_snapshot()::text;
    select * into page, row_count, next, description from herald.read_query_page(channel, after, max_rows, max_bytes);
    if page is not null then
      return;
    end if;
    perform herald.wait_out_migration(channel);
    raise exception 'No watch with rows has the channel "%", and no live query. Watch its table with rows => true, or define a query.',
      channel using errcode = 'undefined_object';
  end if;

  snapshot := pg_current_snapshot()::text;
  begin
    if current_setting('lock_timeout') = '0' then
      perform set_config('lock_timeout', '1s', true);
    end if;
    if source.rivals > 1 or source.reader is null then
      raise exception 'Two watches have the channel, or its function is missing. See herald.watches.'
        using errcode = 'object_not_in_prerequisite_state';
    end if;
    execute format('select %s(herald.require_definer(%L, $1), $2, $3, $4, $5)',
      regexp_replace(source.reader::text, '[(][^(]*$', ''), source.reader)
    into result using source.root, channel, after, max_rows, max_bytes;
    -- Rolling back undoes whatever else the owner's code did to this session, such as a setting or a deferred trigger.
    raise sqlstate 'HR002';
  exception
    when sqlstate 'HR002' then
      null;
    -- A bad `after` has a code of its own up to here, since a condition's own 22023 may quote a hidden value.
    when sqlstate 'HR001' then
      raise exception '%', sqlerrm using errcode = 'invalid_parameter_value';
    when program_limit_exceeded or lock_not_available or transaction_rollback then
      raise;
    when others then
      get stacked diagnostics fix = pg_exception_hint;
      if not exists (select from herald.rows_watches(channel) where reporter = source.reporter) then
        raise exception 'The watch of "%" was replaced during the load. Ask again.', channel using errcode = 'lock_not_available';
      end if;
      perform herald.wait_out_migration(channel);
      raise exception 'The rows of "%" cannot be read until their watch is fixed. %Run "pgherald doctor".',
        channel, case when sqlstate = 'HR003' then sqlerrm || ' ' else '' end
        using errcode = 'object_not_in_prerequisite_state', detail = format('The table is %s.', source.root), hint = case
          when sqlstate = 'HR003' then sqlerrm || ' ' || fix
          when left(sqlstate, 2) in ('42', '55') then sqlerrm
          else 'Reading failed with SQLSTATE ' || sqlstate
        end;
  end;
  page := result[1];
  row_count := result[2];
  next := result[3];
  description := result[4];
  -- If the table was altered before this load ends, the reload is then logged before the load's fence.
  if next is null and current_setting('transaction_read_only') = 'off' then
    perform herald.check_shapes(channel);
  end if;
end
$$;

revoke execute on function herald.read_rows, herald.require_definer from public;
grant execute on function herald.rows_template to public;
