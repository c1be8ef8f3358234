-- Compiled and named watches. The installer compiles the existing watches once the functions are in place.

-- Notes that last for one TRUNCATE statement. sql/functions/43_truncates.sql explains them.
create unlogged table herald.covered_partitions (
  author name not null default current_user,
  writer xid8 not null default pg_current_xact_id(),
  prefix text not null check (length(prefix) = 18),
  member oid not null
);
create index on herald.covered_partitions (writer, member);

-- These take other arguments from here on, or have no more use.
drop function if exists
  herald.watch(regclass, text, text[], text[], text, boolean, name[]),
  herald.unwatch(regclass),
  herald.create_triggers(jsonb, regclass, text),
  herald.report_change(text, anyelement, anyelement, regclass, text[], text[]),
  herald.occupied_channels(regclass, text, text[], boolean),
  herald.row_channel(text, text[], jsonb, boolean),
  herald.condition_query(jsonb, regclass),
  herald.pick(jsonb, text[]),
  herald.salvage(anyelement, text[], text[]);
