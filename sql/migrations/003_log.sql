-- The log of durable mode. Writers append to herald.pending, and a sequencer moves what they have committed to
-- herald.log, numbering it on the way. A number is thus given after the commit, so no reader can pass a late one.

create table herald.settings (
  only_row boolean primary key default true check (only_row),
  -- How long a message is kept after it was sequenced.
  retention interval not null default '24 hours' check (retention >= '0'),
  -- How long it is kept for a consumer group that has not reached it.
  group_retention interval not null default '7 days' check (group_retention >= '0')
);
insert into herald.settings default values;

create table herald.pending (
  id bigint generated always as identity primary key,
  writer xid8 not null default pg_current_xact_id(),
  written_at timestamptz not null default statement_timestamp(),
  channel text not null,
  payload text not null
) with (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 10000, vacuum_truncate = false);
create index on herald.pending (writer);

-- The numbers have no holes.
create table herald.log (
  seq bigint primary key,
  sequenced_at timestamptz not null,
  channel text collate "C" not null,
  payload text not null
);
create index on herald.log (channel, seq);

-- The log's name, and its last pruned message. The head is not stored: a row that changed with every batch
-- would pile up versions for as long as any transaction stayed open.
create table herald.log_state (
  only_row boolean primary key default true check (only_row),
  name text not null default right(gen_random_uuid()::text, 12),
  pruned_seq bigint not null default 0,
  pruned_sequenced_at timestamptz not null default now()
);
insert into herald.log_state default values;
