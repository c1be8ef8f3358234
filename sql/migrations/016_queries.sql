-- Live queries. A definition is a function in the catalog, so all that is stored here can be made again. The tables
-- are unlogged: a crash or a failover empties them together, and the copies then load again.

alter table herald.settings
  -- The longest that one run of a query may take.
  add column query_timeout interval not null default '5 seconds' check (query_timeout between '10 ms' and '8 s'),
  add column query_max_rows integer not null default 100000 check (query_max_rows between 1 and 100000),
  -- How many channels of one query may be open.
  add column query_max_channels integer not null default 10000 check (query_max_channels > 0),
  -- How long a channel stays open after its last load.
  add column query_idle interval not null default '10 minutes' check (query_idle >= '1 second');

-- A compiled query. Compiling it again gives a row with a new `id`, which no earlier channel refers to.
create unlogged table herald.query_states (
  id integer generated always as identity (cycle) primary key,
  name text collate "C" not null unique,
  template text collate "C" not null,
  -- Why it did not compile. The columns from here to `prepared` are then null.
  problem text,
  home name,
  role oid,
  -- Each table whose notes concern the query, and in the same place the number by which its routes know that table.
  tables oid[],
  sources integer[],
  -- All that a run may read and call, and which runs have their locks checked against `relations`.
  relations oid[],
  functions oid[],
  checked_runs text check (checked_runs in ('none', 'whole', 'all')),
  -- See herald.query_surroundings.
  surroundings text,
  every interval,
  is_ordered boolean,
  -- The output columns that decide the order, if they alone do.
  order_columns text[],
  columns jsonb,
  -- The type of each of the channel's values.
  value_types text[],
  routes jsonb,
  -- The prepared transactions whose notes a crash may have taken.
  prepared text[],
  compiled_at timestamptz not null default now(),
  -- The channels have taken in the notes of every transaction that this snapshot sees.
  snapshot pg_snapshot not null default pg_current_snapshot(),
  -- Counts the times that it has moved past some notes.
  batch bigint not null default 0,
  turns bigint not null default 0,
  turned_at timestamptz not null default now(),
  clock_read_at timestamptz not null default now(),
  key_reads bigint not null default 0,
  whole_runs bigint not null default 0,
  work_ms double precision not null default 0,
  last_failure text,
  last_failure_at timestamptz
) with (fillfactor = 50, vacuum_truncate = false);

create unlogged table herald.query_channels (
  id bigint generated always as identity primary key,
  state_id integer not null,
  channel text collate "C" not null,
  parts text[] not null,
  -- The values that routes compare with a changed row.
  tags text[] not null,
  row_count integer not null default 0,
  used_at timestamptz not null default now(),
  -- Set while the worker owes the channel something that no later note will ask for. The next three say what.
  behind_since timestamptz,
  -- The query's `batch` when the channel was first run.
  opened_batch bigint,
  needs_run boolean not null default false,
  unread_keys text[] not null default '{}',
  unique (state_id, channel)
) with (fillfactor = 70, vacuum_truncate = false);
create index on herald.query_channels using gin (tags) with (fastupdate = off);
create index on herald.query_channels (state_id) where behind_since is not null;

-- The result of each open channel. `routed_key` is the column of the key by which rows are read again, or empty.
create unlogged table herald.query_rows (
  channel_id bigint not null,
  routed_key text collate "C" not null,
  key text collate "C" not null,
  content text not null,
  place double precision,
  primary key (channel_id, routed_key, key)
) with (fillfactor = 80, vacuum_truncate = false);

-- What writers leave for the worker. A note with neither row stands for any change to its table.
create unlogged table herald.query_notes (
  id bigint generated always as identity,
  relation oid not null,
  writer xid8 not null default pg_current_xact_id(),
  old_row jsonb,
  new_row jsonb
) with (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 10000, vacuum_truncate = false);
create index on herald.query_notes (relation, writer);

-- The policies are in 90_rights.
alter table herald.query_channels enable row level security;
alter table herald.query_rows enable row level security;
alter table herald.query_notes enable row level security;
