-- Who may do what: the two rights on the log, and what every role needs in order to write to a watched table.

-- Gives or takes one of the two rights. It runs as its caller, who must be able to do the same by hand.
create or replace function herald.set_right(role name, right_name text, allowed boolean) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  objects text;
begin
  foreach objects in array case right_name
    when 'publish' then array[
      'execute on function herald.publish(text, text), herald.publish(text, jsonb), herald.publish(text, json),
        herald.log_change'
    ]
    when 'read' then array[
      'execute on function herald.head, herald.sequence, herald.take_turn, herald.cursor_at, herald.read,
        herald.prune, herald.maintain, herald.join_group, herald.acknowledge, herald.add_dead_letter,
        herald.retry_dead_letters, herald.discard_dead_letters, herald.drop_group,
        herald.set_open_terms, herald.count_attempt, herald.count_letter_attempt',
      'select on herald.log, herald.log_state, herald.settings, herald.groups, herald.dead_letters,
        herald.log_status, herald.group_status'
    ]
  end loop
    execute format(case when allowed then 'grant %s to %I' else 'revoke %s from %I' end, objects, role);
  end loop;
end
$$;

create or replace function herald.grant_read(role name) returns void
language sql set search_path = pg_catalog, pg_temp
return herald.set_right(role, 'read', true);

create or replace function herald.revoke_read(role name) returns void
language sql set search_path = pg_catalog, pg_temp
return herald.set_right(role, 'read', false);

create or replace function herald.grant_publish(role name) returns void
language sql set search_path = pg_catalog, pg_temp
return herald.set_right(role, 'publish', true);

create or replace function herald.revoke_publish(role name) returns void
language sql set search_path = pg_catalog, pg_temp
return herald.set_right(role, 'publish', false);

-- Gives PUBLIC what writers need, and takes the log from it. A restore without privileges undoes both.
create or replace function herald.reset_public_rights() returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
  perform herald.revoke_read('public'), herald.revoke_publish('public');
  revoke all on all tables in schema herald from public;
  revoke all on all sequences in schema herald from public;
  grant select on herald.migrations, herald.watch_triggers, herald.watches to public;
  grant usage on schema herald to public;
end
$$;

revoke execute on function
  herald.set_right, herald.grant_read, herald.revoke_read, herald.grant_publish, herald.revoke_publish,
  herald.reset_public_rights
from public;

-- The installer's default privileges are meant for its application's tables, and must not open the log.
do $$
declare
  role regrole;
begin
  -- An upgrade keeps the rights that users have granted since the first install.
  if exists (select from herald.migrations where version = 8 and applied_at <> now()) then
    return;
  end if;
  for role in
    select grantee from pg_class, aclexplode(relacl)
    where relnamespace = 'herald'::regnamespace and grantee not in (0, relowner)
    union
    select grantee from pg_proc, aclexplode(proacl)
    where pronamespace = 'herald'::regnamespace and grantee not in (0, proowner)
  loop
    execute format('revoke all on all tables in schema herald from %s', role);
    execute format('revoke all on all sequences in schema herald from %s', role);
    execute format('revoke all on all functions in schema herald from %s', role);
  end loop;
  perform herald.reset_public_rights();
end
$$;
