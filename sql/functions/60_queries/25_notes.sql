-- The trigger by which writers take note of their changes. A table has one, however many queries read it.
--
-- Its function belongs to the schema's owner, and so runs nothing that a user could have written: it compares stored
-- bytes, and spells values by their output functions. Its arguments list the columns in use and those that are noted.
-- Whatever DDL does to them, the write succeeds, with a note that stands for any change.
--
-- Writers wake the worker as they wake the sequencer, with the advisory locks 11 and 12 in place of 1 and 2.

create or replace view herald.note_triggers as
select
  tgrelid as relation,
  tgname as name,
  tgfoid as function,
  tgenabled = 'A' as enabled,
  nullif(arguments[1], 'all')::text[] as used,
  arguments[2]::text[] as noted
from pg_trigger
join pg_proc on pg_proc.oid = tgfoid and pronamespace = 'herald'::regnamespace and starts_with(proname, 'note_'),
  lateral (
    select array_agg(convert_from(decode(hit[1], 'hex'), getdatabaseencoding()))
    from regexp_matches(encode(tgargs, 'hex'), '(([1-9a-f].|0[1-9a-f])+)00', 'g') as hit
  ) as parsed (arguments)
where tgname ~ '^0_herald_query_[0-9a-f]+$' and tgparentid = 0;

-- Keeps the notes bounded when nothing takes them: it puts one note for each table in place of them all.
create or replace function herald.merge_notes() returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
  -- Reading the notes can make a serializable writer fail, so it leaves this to the worker if there is one.
  if current_setting('transaction_isolation') = 'serializable' and herald.leader_pid('queries') is not null
    or not exists (select from herald.query_notes offset 50000)
  then
    return;
  end if;
  with merged as (
    delete from herald.query_notes where ctid = any (array(select ctid from herald.query_notes for update skip locked))
    returning relation
  )
  insert into herald.query_notes (relation) select distinct relation from merged;
exception when serialization_failure then
  null;
end
$$;

-- Makes the trigger function for these columns unless it is there, and gives its name. Null `used` stands for all.
-- Every write runs that function, so it qualifies its names instead of paying for a SET clause.
create or replace function herald.create_note_function(used text[], noted text[]) returns name
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  image constant text := (
    select format('pg_catalog.jsonb_build_object(%s)', string_agg(
      format('%L, pg_catalog.concat(%%1$s.%I)', replace(name, '%', '%%'), replace(name, '%', '%%')), ', '
    )) from unnest(noted) as name
  );
  body text := format($body$
#variable_conflict use_variable
declare
  old_row pg_catalog.jsonb;
  new_row pg_catalog.jsonb;
  number bigint;
begin
  begin
    if tg_op operator(pg_catalog.=) 'INSERT' then
      new_row := %2$s;
    elsif tg_op operator(pg_catalog.=) 'DELETE' then
      old_row := %1$s;
    elsif tg_op operator(pg_catalog.=) 'TRUNCATE' then
      null;
    elsif %3$s then
      return null;
    else
      old_row := %1$s;
      new_row := %2$s;
    end if;
  exception when others then
    old_row := null;
    new_row := null;
  end;
  insert into herald.query_notes as note (relation, old_row, new_row) values (tg_relid, old_row, new_row)
  returning note.id into number;
  if number operator(pg_catalog.%%) 10000 operator(pg_catalog.=) 0 then
    perform herald.merge_notes();
  end if;
  if not (case
    when not pg_catalog.pg_try_advisory_xact_lock_shared(1751478881, 11) then false
    when not pg_catalog.pg_try_advisory_lock_shared(1751478881, 12) then false
    else pg_catalog.pg_advisory_unlock_shared(1751478881, 12)
  end) then
    notify "herald.noted";
  end if;
  return null;
end $body$,
    format(image, 'old'), format(image, 'new'),
    case when used is null then 'false' when used = '{}' then 'true' else herald.same_values_sql(used, 'old', 'new') end);
  function name := 'note_' || left(encode(sha256(convert_to(body, getdatabaseencoding())), 'hex'), 16);
begin
  -- herald.tend_queries drops unused functions only while nobody shares this lock.
  perform pg_advisory_xact_lock_shared(1751478881, 14);
  if to_regproc('herald.' || function) is null then
    perform pg_advisory_xact_lock(hashtextextended('herald.' || function, 0));
    perform herald.create_function(format('herald.%I()', function), 'returns trigger', body, herald.schema_owner());
    -- Whoever adds a partition needs this right. A note only ever causes a read.
    execute format('grant execute on function herald.%I() to public', function);
  end if;
  return function;
end
$$;

-- Sees that the table's trigger serves these columns too. If it does already, this takes no lock. Otherwise it waits
-- for the writers that the earlier trigger still serves.
create or replace function herald.ensure_note_trigger(source regclass, used text[], noted text[]) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  present herald.note_triggers;
  columns text[];
  member regclass;
  function name;
begin
  for pass in 1 .. 2 loop
    columns := array(select attname::text from pg_attribute where attrelid = source and attnum > 0 and not attisdropped);
    select * into present from herald.note_triggers where relation = source order by name limit 1;
    if (present.used is null or present.used @> used and present.used <@ columns)
      and present.noted @> noted and present.noted <@ columns
      and not exists (
        select from herald.note_members(source) as m left join pg_trigger on (tgrelid, tgname) = (m, present.name)
        where tgenabled is distinct from 'A'
      )
      and exists (select from pg_trigger where (tgrelid, tgname, tgenabled) = (source, (present.name || '_truncate')::name, 'A'))
    then
      return;
    elsif pass = 1 then
      execute format('lock table %s in share row exclusive mode', source);
    end if;
  end loop;

  used := case when used is not null and (present.name is null or present.used is not null) then
    array(select unnest(used || present.used) intersect select unnest(columns) order by 1)
  end;
  noted := array(select unnest(noted || present.noted) intersect select unnest(columns) order by 1);
  -- Each table's trigger has a name of its own, since ATTACH PARTITION fails if the parent's has the same.
  present.name := coalesce(present.name, '0_herald_query_' || left(encode(sha256(convert_to(source::text, getdatabaseencoding())), 'hex'), 8));
  function := herald.create_note_function(used, noted);
  execute format('create or replace trigger %I after insert or update or delete on %s for each row execute function herald.%I(%L, %L)',
    present.name, source, function, coalesce(used::text, 'all'), noted);
  -- A partition that is truncated by itself shows in the query's shape.
  execute format('create or replace trigger %1$I after truncate on %2$s execute function herald.%3$I(); '
    'alter table %2$s enable always trigger %1$I', present.name || '_truncate', source, function);
  for member in select herald.note_members(source) loop
    execute format('alter table %s enable always trigger %I', member, present.name);
  end loop;
end
$$;

-- The tables that the trigger of `source` fires on: itself, and its partitions.
create or replace function herald.note_members(source regclass) returns setof regclass
language sql stable set search_path = pg_catalog, pg_temp as $$
  select source union select member from herald.table_tree(source) as member where pg_partition_root(source) is not null
$$;

-- The tables that need a trigger for what these steps read, each with its columns in use. Raises if one cannot have it.
create or replace function herald.note_sources(steps jsonb[]) returns table (source regclass, used text[], is_hidden boolean)
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  member pg_class;
begin
  for source, used, is_hidden in
    select coalesce(pg_partition_root(heir), heir),
      case when bool_and(jsonb_typeof(step -> 'columns') is not distinct from 'array' and attgenerated is distinct from 'v') then
        coalesce(array_agg(distinct attname::text) filter (where attname is not null), '{}')
      end,
      bool_or(step -> 'inside' is not null)
    from unnest(steps) as step
    cross join herald.table_tree(case when step ->> 'kind' = 'relation' then (step ->> 'id')::oid end) as heir
    join pg_class on pg_class.oid = heir and relkind <> 'v'
    left join pg_attribute on attrelid = heir and jsonb_exists(step -> 'columns', attname)
    group by 1 order by 1
  loop
    for member in select * from pg_class where oid in (select herald.note_members(source)) loop
      perform herald.refuse_query('The query reads %s, which cannot have a trigger. %s', member.oid::regclass::text, problem)
      from (select case
        when member.relkind = 'm' then 'It is a materialized view. Select from its tables instead.'
        when member.relkind = 'f' then 'It is a foreign table. Copy its rows into a table of this database.'
        when member.relkind not in ('r', 'p') or member.oid < 16384 then 'Only ordinary tables can. Leave it out.'
        when member.relpersistence = 't' then 'It is temporary. Use a lasting table.'
        when member.relnamespace = 'herald'::regnamespace and member.relname ~ '^(query_|pending|log|backlog|shapes)'
          then 'The query''s own work would change it. Leave it out.'
        when not pg_has_role(member.relowner, 'usage')
          then format('It belongs to %s. Define the query as that role, or as a member of it.', member.relowner::regrole)
      end) as found (problem)
      where problem is not null;
    end loop;
    return next;
  end loop;
end
$$;

-- The notes on `tables` that are visible now, and were not to `seen`. It has no SET clause, so that it is inlined.
create or replace function herald.new_notes(tables oid[], seen pg_snapshot) returns setof herald.query_notes
language sql stable
begin atomic
  select * from herald.query_notes where relation = any (tables) and writer >= pg_snapshot_xmax(seen)
  union all
  select * from herald.query_notes where relation = any (tables) and writer = any (array(select pg_snapshot_xip(seen)));
end;

grant execute on function herald.ensure_note_trigger, herald.note_members, herald.note_sources to public;
