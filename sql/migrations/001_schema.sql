-- The schema, and the record of the migrations that it has had.

do $$
begin
  -- An administrator may have made an empty one for a role that cannot create schemas.
  if to_regnamespace('herald') is null then
    create schema herald;
  elsif exists (
    select from pg_depend
    where refclassid = 'pg_namespace'::regclass and refobjid = to_regnamespace('herald') and deptype = 'n'
  ) then
    raise exception 'The schema "herald" already holds objects that are not pgherald''s. Rename it first.'
      using errcode = 'duplicate_schema';
  end if;
end
$$;

create table herald.migrations (
  version integer primary key,
  name text not null,
  applied_at timestamptz not null default now()
);

-- Triggers run as whoever writes, so every role must be able to look up names here. That opens nothing:
-- the log and its functions have rights of their own.
grant usage on schema herald to public;
grant select on herald.migrations to public;
