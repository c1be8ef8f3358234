-- What the catalog says about a watched table. Every role may call these.

-- The columns of the primary key or, failing that, of the replica identity index. They come in the table's order,
-- so one row's key is always the same text.
create or replace function herald.key_columns(relation regclass) returns text[]
language plpgsql stable set search_path = pg_catalog, pg_temp set enable_seqscan = off as $$
declare
  numbers int2[];
begin
  select (indkey::int2[])[0 : indnkeyatts - 1] into numbers
  from pg_index
  where indrelid = relation and (indisprimary or indisreplident)
  order by indisprimary desc;
  return array(
    select attname::text from pg_attribute where attrelid = relation and attnum = any (numbers) order by attnum
  );
end
$$;

-- The type under any number of domains.
create or replace function herald.base_type(type oid) returns regtype
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  return coalesce((select herald.base_type(typbasetype) from pg_type where oid = type and typtype = 'd'), type);
end
$$;

-- The cast that a value of this type needs before it is compared. Postgres has no operators for a domain over an enum.
create or replace function herald.comparing_cast(type oid) returns text
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  return coalesce((select '::' || oid::regtype from pg_type where oid = herald.base_type(type) and oid <> type and typtype = 'e'), '');
end
$$;

-- The key's columns in the order of its index, each with that index's test for equality. The type of a column may
-- come from an extension, whose operators are not on the search path.
create or replace function herald.key_parts(root regclass)
returns table (name text, operator_schema regnamespace, equals text, comparing_cast text)
language plpgsql stable set search_path = pg_catalog, pg_temp set enable_seqscan = off set jit = off as $$
begin
  return query
  select attname::text, coalesce(oprnamespace, typnamespace)::regnamespace,
    case when oprname is null then '=' else format('operator(%s.%s)', oprnamespace::regnamespace, oprname) end,
    herald.comparing_cast(atttypid)
  from (
    select * from pg_index where indrelid = root and (indisprimary or indisreplident) order by indisprimary desc limit 1
  ) as key_index
  cross join generate_series(0, indnkeyatts - 1) as place
  join pg_attribute on attrelid = root and attnum = indkey[place]
  join pg_type on pg_type.oid = atttypid
  join pg_opclass on pg_opclass.oid = indclass[place]
  left join pg_amop on amopfamily = opcfamily and amoplefttype = opcintype and amoprighttype = opcintype
    and amopstrategy = 3 and amopmethod = (select oid from pg_am where amname = 'btree')
  left join pg_operator on pg_operator.oid = amopopr
  order by place;
end
$$;

-- Whether Postgres may check the table's key after the write, or even at the commit.
create or replace function herald.has_deferrable_key(root regclass) returns boolean
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  return exists (select from pg_index where indrelid = root and indisprimary and not indimmediate);
end
$$;

-- The relations with these qualified names. Unlike a cast to regclass, it needs no right on their schemas.
create or replace function herald.named_relations(names text[]) returns oid[]
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  return array(
    select c.oid from unnest(names) as name, parse_ident(name) as parts, pg_class as c
    where relname = parts[2]::name and relnamespace = (select oid from pg_namespace where nspname = parts[1]::name)
    order by name collate "C"
  );
end
$$;

-- Whether another table now has the name by which this one was watched.
create or replace function herald.is_displaced(watch herald.watch_definition) returns boolean
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  return exists (
    select from pg_class
    where oid = any (herald.named_relations(array[watch.table_name])) and oid <> watch.root and relkind in ('r', 'p')
  );
end
$$;

-- Tells a table from its copy in a restored database, where its OID alone could be the same by chance.
create or replace function herald.table_identity(root regclass) returns text
language sql stable set search_path = pg_catalog, pg_temp
return root::oid::text || '/' || 'herald.migrations'::regclass::oid::text;

-- What the columns in one of the watch's lists are called now: the same or, after a rename, what stands in their
-- position. A dropped one is null. A restore may shift positions, so they count only where they were noted.
create or replace function herald.current_names(watch herald.watch_definition, names text[]) returns text[]
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  positions jsonb;
begin
  if names is null or names = '{}' then
    return names;
  elsif watch.origin = herald.table_identity(watch.root) then
    positions := watch.positions;
  end if;
  return array(
    select (
      select attname::text
      from pg_attribute
      where attrelid = watch.root and not attisdropped and (attname = name or attnum = (positions ->> name)::int2)
      order by attname = name desc
      limit 1
    )
    from unnest(names) with ordinality as named (name, place)
    order by place
  );
end
$$;

-- The watched table, for a trigger on `relation`: that or an ancestor. Null once `relation` is detached.
create or replace function herald.watched_table(prefix text, relation regclass) returns regclass
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  if exists (
    select from pg_trigger
    where tgrelid = relation and tgname = any (array[prefix || 'rows', prefix || 'truncate']::name[]) and tgparentid = 0
  ) then
    return relation;
  end if;
  return (select max(herald.watched_table(prefix, inhparent)::oid) from pg_inherits where inhrelid = relation);
end
$$;

-- The watch of a trigger that has fired on `relation`, from the trigger's argument. Its `root` is null if `relation`
-- has been detached. Above READ COMMITTED, the writer's snapshot may be older than the watch, and must not hide it.
-- Only triggers on the table's members can outlive a detach.
create or replace function herald.fired_watch(stored jsonb, relation regclass, trigger_name name)
returns herald.watch_definition
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  if trigger_name !~ '_member_' and coalesce(pg_partition_root(relation), relation) = relation then
    return herald.parse_watch(stored, relation);
  end if;
  return herald.parse_watch(stored, coalesce(
    herald.watched_table(stored ->> 'prefix', relation),
    case when trigger_name !~ '_member_' or not exists (
      select from pg_trigger where tgrelid = relation and tgname = trigger_name
    ) then coalesce(pg_partition_root(relation), relation) end
  ));
end
$$;

-- The types of these columns, in their order, with any collation that is not the type's own.
create or replace function herald.column_types(root regclass, names text[]) returns text[]
language plpgsql stable set search_path = pg_catalog, pg_temp set quote_all_identifiers = off as $$
begin
  return array(
    select (
      select format_type(atttypid, -1)
        || case when attcollation <> typcollation then ' collate ' || attcollation::regcollation::text else '' end
      from pg_attribute join pg_type on pg_type.oid = atttypid
      where attrelid = root and attname = named.name::name and not attisdropped
    )
    from unnest(names) with ordinality as named (name, place)
    order by place
  );
end
$$;

-- All that a compiled watch takes for granted about its table, when it names these columns.
create or replace function herald.compiled_for(root regclass, names text[]) returns text
language sql stable set search_path = pg_catalog, pg_temp as $$
  select concat_ws('; ',
    array_to_string(herald.column_types(root, names), ', ', 'missing'),
    'key ' || herald.key_columns(root)::text,
    case when herald.has_deferrable_key(root) then 'deferrable' end,
    case when relispartition then 'partition' end,
    case when relrowsecurity and relforcerowsecurity then 'forced row security' end
  )
  from pg_class where oid = root
$$;

-- Whether all that still holds, and the table still belongs to the role that the compiled function runs as.
--
-- It is declared IMMUTABLE so that Postgres works it out once, when it plans the caller. The caller names the table
-- in a constant, so every ALTER TABLE discards that plan, and the answer with it. A write thus pays nothing for it.
create or replace function herald.is_as_compiled(root regclass, names text[], expected text) returns boolean
language plpgsql immutable set search_path = pg_catalog, pg_temp as $$
begin
  -- Above READ COMMITTED the snapshot may predate an ALTER TABLE, which shows as a recent xmax or an unseen key.
  if current_setting('transaction_isolation') not like 'read %' and (
    pg_get_replica_identity_index(root) is not null and herald.key_columns(root) = '{}' or exists (
      select from (
        select xmax from pg_class where oid = root
        union all select xmax from pg_attribute where attrelid = root
        union all select xmax from pg_index where indrelid = root
      ) as versions (replaced_by)
      where age(replaced_by) <= age(pg_snapshot_xmin(pg_current_snapshot())::xid)
    )
  ) then
    return false;
  end if;
  return herald.compiled_for(root, names) = expected
    and (select pg_get_userbyid(relowner) = current_user from pg_class where oid = root);
end
$$;

-- Whether a watch's function runs with rights that its table's owner lacks, as it does after ALTER TABLE ... OWNER TO.
-- It must then run nothing that the owner could have written: no cast, and no query on the table.
create or replace function herald.outranks_owner(watch herald.watch_definition) returns boolean
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  return watch.function is not null
    and not pg_has_role((select relowner from pg_class where oid = watch.root), current_user, 'usage');
end
$$;

-- The settings under which a value has one spelling and a condition one meaning, as the SET clauses of a function.
-- Each costs every write a little, so a compiled watch leaves out those that it has no use for.
create or replace function herald.fixed_settings(with_money boolean, with_syntax boolean) returns text
language sql immutable set search_path = pg_catalog, pg_temp
return concat_ws(' ',
  'set timezone = ''UTC'' set datestyle = iso, mdy set intervalstyle = postgres set bytea_output = hex',
  case when with_money then 'set lc_monetary = ''C''' end,
  case when with_syntax then
    'set standard_conforming_strings = on set transform_null_equals = off set array_nulls = on'
  end
);

-- Whether a watch needs those settings: it has rows or a condition, or they could change the text of `identifying`,
-- which are the columns of its key and its channel.
create or replace function herald.needs_fixed_settings(watch herald.watch_definition, identifying text[]) returns boolean
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  return watch.rows or watch.condition is not null or exists (
    select from pg_attribute join pg_type on pg_type.oid = atttypid
    where attrelid = watch.root and attname = any (identifying::name[]) and (
      typcategory not in ('B', 'E', 'N', 'S') and atttypid <> all ('{uuid,date,timestamp,json,jsonb}'::regtype[])
      or 'money'::regtype in (atttypid, typbasetype)
    )
  );
end
$$;

grant execute on function
  herald.key_columns, herald.key_parts, herald.table_identity, herald.current_names, herald.watched_table,
  herald.fired_watch, herald.column_types, herald.compiled_for, herald.is_as_compiled, herald.outranks_owner,
  herald.fixed_settings, herald.needs_fixed_settings, herald.base_type, herald.comparing_cast, herald.has_deferrable_key,
  herald.named_relations, herald.is_displaced
to public;
