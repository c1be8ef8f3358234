-- Shapes, and the reloads that a changed shape leads to. sql/functions/35_shapes/ explains both.

-- The objects in the catalog whose state makes up a shape.
create type herald.shape_parts as (
  -- The tables, views, indexes and composite types whose definitions count.
  relations oid[],
  -- Those relations, with their partitions and heirs.
  members oid[],
  -- The members whose truncate would fire no trigger, so that only their new file shows it.
  unguarded oid[],
  types oid[],
  functions oid[],
  -- Only the triggers whose names start with this count.
  trigger_prefix text,
  -- Whether policies and grants count.
  with_rights boolean,
  -- A schema and a name, if it counts which table has that name.
  table_name text[]
);

create table herald.shapes (
  -- What sends the template's messages, such as one watch.
  source text collate "C",
  template text collate "C",
  -- Whether the template's channels have rows, whose copies must never mix two shapes.
  has_rows boolean not null,
  -- What the source named. `parts` is all that this leads to, and is null once the source is gone.
  relations oid[] not null,
  functions oid[] not null,
  parts herald.shape_parts,
  shape text,
  -- Whether the shape has changed since the source last compiled its code, and when that was noticed.
  outdated boolean not null default false,
  changed_at timestamptz,
  primary key (source, template)
);

-- A crash empties every unlogged table, and this one with them.
create unlogged table herald.crash_marker (token uuid not null default gen_random_uuid());
insert into herald.crash_marker default values;

create table herald.pending_reloads (
  id bigint generated always as identity primary key,
  template text collate "C" not null,
  -- Whether the log already has a reload ahead of messages that were sequenced while this one waited.
  announced boolean not null default false,
  -- If set, the reload is wanted only if the template's count in herald.reload_counts has moved on from this.
  unless_count bigint
) with (vacuum_truncate = false);

-- How often each template has been reloaded. Only the sequencer writes here.
create table herald.reload_counts (template text collate "C" primary key, count bigint not null);

-- It gains an argument with a default.
drop function if exists herald.move(tid[], boolean[]);
