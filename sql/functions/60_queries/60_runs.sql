-- Calls a query's runner and router. They are users' code, so each call is rolled back: that undoes whatever it set,
-- and gives back its locks, so that a migration waits for one run at most. These functions are STABLE, and so all
-- that one statement runs through them sees one snapshot.

-- Gives the run a session with no settings of its own. A borrowed one may hold another user's claims.
-- That lasts until the caller rolls back.
create or replace function herald.begin_run() returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  patience text := current_setting('lock_timeout');
begin
  reset all;
  set search_path = pg_catalog, pg_temp;
  perform set_config('lock_timeout', case when patience = '0' then '100ms' else patience end, true),
    set_config('transaction_read_only', 'on', true);
end
$$;

-- The users' tables and views that this session has locked.
create or replace function herald.locked_relations() returns oid[]
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
  return array(
    select relation from pg_locks
    where pid = pg_backend_pid() and relation >= 16384 and (
      select relkind in ('r', 'p', 'v', 'm', 'f') and relnamespace <> 'herald'::regnamespace from pg_class where oid = relation
    )
  );
end
$$;

-- Why a result cannot be a channel's rows, if it cannot.
create or replace function herald.result_failure(result text[], max_rows integer, out code text, out failure text)
language plpgsql immutable set search_path = pg_catalog, pg_temp as $$
declare
  twice text;
  sizes record;
begin
  select sum(octet_length(content)) as total, max(octet_length(content)) as largest, max(octet_length(key)) as longest_key
  into sizes from unnest(result[1:1], result[3:3]) as r (key, content);
  code := '54000';
  failure := case
    when array_length(result, 2) > max_rows then format('It gives over %s rows. Add a LIMIT, or split it by a value of the channel.', max_rows)
    when sizes.total > 64 * 1024 * 1024 then 'It gives over 64 MiB of rows. Select less.'
    when sizes.largest > 8 * 1024 * 1024 then 'It gives a row of over 8 MiB. Select less.'
    when sizes.longest_key > 1024 then 'It gives a key of over 1,024 bytes. Use a shorter one.'
  end;
  if failure is null and array_length(result, 2) > 1 then
    -- 1.0 and 1.00 are one key.
    select min(key) into twice from unnest(result[1:1]) as key
    group by key collate "C" having count(*) > 1
    union all
    select min(key) from unnest(result[1:1]) as key where key ~ '[0-9][.]' group by key::jsonb having count(*) > 1
    limit 1;
    code := '55000';
    failure := case when twice = '{}' then 'It has no key, and gives several rows. Name the columns that tell them apart in "key".'
      else 'It gives the key ' || twice || ' twice. Use a key that is unique in the result.' end;
  end if;
end
$$;

-- One call of the runner. A fault of the query's is given as a SQLSTATE and a text that is fit for a client, since
-- Postgres' own may quote a hidden value. It raises only if it should be tried again.
create or replace function herald.run_query(
  state herald.query_states, limits herald.settings, what text, parts text[], keys text[],
  out result text[], out code text, out failure text
)
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  deadline constant timestamptz := clock_timestamp() + limits.query_timeout;
  is_checked constant boolean := state.checked_runs in ('all', what);
  runner constant text := format('%I.%s_run', state.home, state.name);
  allowed oid[];
  unknown regclass;
begin
  begin
    if is_checked then
      allowed := state.relations || state.tables || herald.locked_relations();
    end if;
    perform herald.begin_run();
    execute format('select %s(case when herald.runs_as_owner(%L, ''text[]'') then $1 end, $2, $3, $4)',
      runner, runner || '(text, text[], text[], integer)')
    into result using what, parts, keys, limits.query_max_rows + 1;
    if is_checked then
      select relation into unknown from unnest(herald.locked_relations()) as relation where relation <> all (allowed);
    end if;
    raise sqlstate 'HR002';
  exception
    when sqlstate 'HR002' then
      null;
    when lock_not_available or transaction_rollback then
      raise;
    when query_canceled then
      if clock_timestamp() < deadline then
        raise;
      end if;
    when assert_failure or others then
      code := case sqlstate when 'HR003' then '42602' else '55000' end;
      failure := case when sqlstate in ('HR003', 'HR004', '21000', '22012') or left(sqlstate, 2) = '42' and sqlstate not in ('42P01', '42704')
        then rtrim(sqlerrm, '.') || '.' else format('It raised SQLSTATE %s. Run it by hand to see why.', sqlstate) end;
      return;
  end;

  if clock_timestamp() >= deadline then
    code := '54000';
    failure := format('It took over %s ms. "pgherald doctor" names the indexes that would help.', round(extract(epoch from limits.query_timeout) * 1000));
  elsif unknown is not null or result is null then
    code := '55000';
    failure := format('One of its functions reads %s in a way that cannot be followed. Name that table in the query.', coalesce(unknown::text, 'a table'));
  elsif what <> 'tags' and result <> '{}' then
    select * into code, failure from herald.result_failure(result, limits.query_max_rows);
  end if;
end
$$;

-- Raises if a table has had a new file since the snapshot. After a TRUNCATE it is empty even to that snapshot.
create or replace function herald.check_files(state herald.query_states) returns void
language plpgsql stable set search_path = pg_catalog, pg_temp set plan_cache_mode = force_generic_plan as $$
begin
  if exists (select from pg_class where oid = any (state.tables) and relkind = 'r' and relfilenode is distinct from pg_relation_filenode(oid)) then
    raise exception 'A table of the query was rewritten while it ran. Try again.' using errcode = 'lock_not_available';
  end if;
end
$$;

-- Where the query's new notes lead, as arrays of a writer, a key or null, and tags. Null if there are no notes.
-- If they are too many, or cannot be followed, they lead to everything.
create or replace function herald.follow_notes(state herald.query_states) returns table (writer text, key text, tags text[])
language plpgsql stable set search_path = pg_catalog, pg_temp set plan_cache_mode = force_generic_plan as $$
declare
  max_notes constant integer := 4000;
  max_hits constant integer := 20000;
  router constant text := format('%I.%s_route', state.home, state.name);
  noted record;
  hits jsonb;
begin
  with notes as materialized (
    select * from herald.new_notes(state.tables, state.snapshot) limit max_notes
  )
  select array_agg(source) as sources, array_agg(author) as writers, array_agg(image) as images,
    bool_or(is_blank) or (select count(*) from notes) = max_notes as is_coarse
  into noted
  from (
    select distinct state.sources[array_position(state.tables, relation)] as source, notes.writer::text as author, image,
      coalesce(old_row, new_row) is null as is_blank
    from notes, unnest(array[coalesce(old_row, new_row), coalesce(new_row, old_row)]) as image
  ) as images;
  if noted.sources is null then
    return;
  end if;

  if not noted.is_coarse then
    begin
      perform herald.begin_run();
      execute format('select coalesce(jsonb_agg(hit), ''[]'') from %s(case when herald.runs_as_owner(%L, ''SETOF text[]'') then $1 end, $2, $3, $4) as hit',
        router, router || '(integer[], text[], jsonb[], integer)')
      into hits using noted.sources, noted.writers, noted.images, max_hits;
      raise sqlstate 'HR002';
    exception
      when lock_not_available then
        raise;
      when others then
        null;
    end;
  end if;
  if jsonb_array_length(hits) < max_hits then
    return query select hit ->> 0, hit ->> 1, array(select jsonb_array_elements_text(hit - 0 - 0)) from jsonb_array_elements(hits) as hit;
  else
    return query select distinct author, null::text, '{}'::text[] from unnest(noted.writers) as author;
  end if;
end
$$;
