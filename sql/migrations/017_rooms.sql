-- Rooms. Gateways write these tables through herald.write_members, and everything in them can be made again.

-- One row for each gateway that has members.
create table herald.room_leases (
  name text collate "C" primary key,
  -- The number of the gateway's latest write. One that was overtaken on its way here is ignored.
  number bigint not null,
  length interval not null,
  expires_at timestamptz not null
);

create table herald.room_members (
  room text collate "C" not null,
  id text collate "C" not null,
  sub text,
  -- JSON as the client wrote it, which keeps its numbers and the order of its keys.
  state text not null,
  -- A client numbers what it says about its member. These are the latest number, and the one that last changed the row.
  turn bigint not null,
  changed_turn bigint not null,
  lease text collate "C" not null,
  -- Set while the client's socket is gone, and it may yet come back.
  leaves_at timestamptz,
  primary key (room, id)
) with (fillfactor = 70);
create index on herald.room_members (lease);
create index on herald.room_members (leaves_at) where leaves_at is not null;

-- Whoever changes members holds this row's lock.
create table herald.room_upkeep (
  only_row boolean primary key default true check (only_row),
  swept_at timestamptz not null default now(),
  -- Postgres lets every role listen and notify on any channel, so the name is what keeps signals private.
  signal_channel text not null default 'herald.signals.' || replace(gen_random_uuid()::text, '-', '')
);
alter table herald.room_upkeep enable row level security;
