-- Keeps a transaction's messages together, gives each message an id, and ties a group's place to its log.
-- herald.log may be very large, so it only gains columns that need no rewrite.

-- herald.pending gets one index in place of two. Building it would scan all the room that the table has ever taken
-- while writers wait, so the few rows that it holds are set aside and the index is built on an empty table.
do $$
declare
  first_id bigint;
  first_open xid8;
  too_many boolean;
  scans text := current_setting('enable_seqscan');
begin
  perform set_config('enable_seqscan', 'off', true);
  select min(id), pg_snapshot_xmin(pg_current_snapshot()),
    count(*) > 50000 or sum(octet_length(payload)) > 64 * 1024 * 1024
  into first_id, first_open, too_many
  from (select id, payload from herald.pending order by id limit 50001) waiting;
  if too_many then
    raise exception 'pgherald: herald.pending has a large backlog, and writers would wait while it is upgraded. %',
      'Call herald.maintain() until it gives more = false, and then install again.'
      using errcode = 'object_not_in_prerequisite_state';
  end if;

  lock table herald.pending;
  create table herald.set_aside as select * from herald.pending where id >= first_id or writer >= first_open;
  truncate herald.pending;
  drop index herald.pending_writer_idx;
  alter table herald.pending drop constraint pending_pkey, add primary key (writer, id);
  insert into herald.pending overriding system value select * from herald.set_aside;
  drop table herald.set_aside;
  perform set_config('enable_seqscan', scans, true);
end
$$;

alter table herald.log
  -- Made from the time of the write and its number in herald.pending. If it is null, the cursor serves as the id.
  add column id text,
  -- Whether the message's transaction has a later message on the same channel.
  add column continues boolean not null default false;

-- Whether herald.log should have rows. It changes only when the log gets its first message or loses its last.
alter table herald.log_state add column has_messages boolean not null default false;
update herald.log_state set has_messages = (select max(seq) from herald.log) is not null;

-- The sequencer's progress through more messages than fit in a batch. It has a row only during that work.
create table herald.backlog (
  only_row boolean primary key default true check (only_row),
  -- The transactions that are not yet in the plan, and the last planned message of the first of them.
  unplanned int8multirange not null,
  planned_id bigint not null default 0,
  -- The last message that was moved.
  turn bigint not null default 0,
  writer xid8,
  moved_id bigint not null default 0
);

-- The last message of each of the backlog's transactions on each channel. `turn` is its last on any channel.
create table herald.backlog_plan (
  turn bigint not null,
  channel text collate "C" not null,
  writer xid8 not null,
  last_id bigint not null,
  primary key (turn, channel)
) with (vacuum_truncate = false);

alter table herald.groups
  -- The patterns, when they are too many for the regular expression in `pattern`.
  add column tree jsonb,
  -- The cursor of `seq`. It stops matching when the log is emptied or replaced.
  add column cursor text,
  -- Whether that has happened, and no member has been told yet.
  add column lost_place boolean not null default false;

update herald.groups g
set cursor = state.name || '.' || g.seq || '.' || to_hex((extract(epoch from case
  when g.seq = state.pruned_seq then state.pruned_sequenced_at
  else (select sequenced_at from herald.log l where l.seq = g.seq)
end) * 1000000)::bigint)
from herald.log_state state;

alter table herald.dead_letters add column message_id text;

-- The policies are in 90_rights.sql.
alter table herald.pending enable row level security;
alter table herald.log enable row level security;
alter table herald.dead_letters enable row level security;

-- These gain arguments, each with a default. The installer restores their grants.
drop function if exists
  herald.read(text, jsonb, text, integer, text),
  herald.join_group(text, text[], jsonb, text, boolean, boolean),
  herald.add_dead_letter(text, text, text, text, integer, text);
