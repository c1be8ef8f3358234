-- Consumer groups and their dead letters.

create table herald.groups (
  name text primary key,
  -- What the last active member asked for: as it was written, and as herald.read takes it.
  channels text[] not null,
  names jsonb not null,
  pattern text,
  -- Every message up to `seq` is settled, and so are those in `settled_ahead`.
  seq bigint not null,
  settled_ahead bigint[] not null default '{}',
  -- Messages pruned before the group reached them, and how many of those a member has been told of.
  missed bigint not null default 0,
  missed_told bigint not null default 0,
  acknowledged_at timestamptz,
  -- Members in a row that became active and have neither closed nor finished the first page that they read.
  open_terms integer not null default 0,
  -- The last message that was handled alone, because members kept dying, and the attempts begun on it.
  suspect bigint,
  suspect_attempts integer not null default 0
);

create table herald.dead_letters (
  id bigint generated always as identity primary key,
  group_name text not null references herald.groups on delete cascade,
  cursor text not null,
  channel text not null,
  payload text not null,
  attempts integer not null,
  error text not null,
  failed_at timestamptz not null default now(),
  -- Whether it waits for its group to handle it again.
  retrying boolean not null default false,
  -- The attempts begun since it was handed back.
  retry_attempts integer not null default 0,
  unique (group_name, cursor)
);
create index on herald.dead_letters (group_name, id) where retrying;
