-- What a watch needs in order to notice changes that fire none of its triggers.

-- These are set only for a watch with rows.
alter type herald.watch_definition
  -- The name by which the table was watched. Another table that takes it is likely the one that users mean.
  add attribute table_name text,
  -- The tables that the condition reads. Null if the condition has not been examined.
  add attribute input_tables text[],
  -- The views and functions that it reads through, and a digest of their definitions.
  add attribute input_views text[],
  add attribute input_functions text[],
  add attribute input_digest text,
  -- What the condition depends on that no trigger can follow, if anything.
  add attribute unseen_input text;

-- Two tables that are ways to code with the schema owner's rights. A function with those rights cannot tell who called
-- it, while a column that no caller may set can. They are not views, whose triggers would not fire for replicated writes.
drop view if exists herald.watch_outbox;
create unlogged table herald.watch_outbox (author name default current_user, root oid, channel text, payload text);

create unlogged table herald.watch_requests (
  author name not null default current_user,
  writer xid8 not null default pg_current_xact_id(),
  root oid,
  prefix text not null,
  request text not null
) with (vacuum_truncate = false);
create index on herald.watch_requests (writer);

-- These take other arguments or give other results from here on. The installer restores their grants.
drop function if exists
  herald.read(text, jsonb, text, integer, text, jsonb, boolean, text),
  herald.read_rows(text, text, integer, integer),
  herald.key_parts(regclass);
