-- Access rules, and the rechecks that wait for the sequencer.

create table herald.access_rules (
  -- The template with its values numbered, so that two spellings of one template are one rule.
  shape text collate "C" primary key,
  template text not null,
  matcher text not null,
  value_count integer not null,
  function_schema name not null,
  function_name name not null,
  -- The search path under which the function is called.
  search_path text not null
);

create table herald.pending_rechecks (
  id bigint generated always as identity primary key,
  written_at timestamptz not null default now(),
  -- The digest of a token's `sub`, or null for everyone.
  subject text
) with (vacuum_truncate = false);
