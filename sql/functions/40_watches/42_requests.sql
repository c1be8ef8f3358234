-- What a watch asks of the schema's owner, by an insert into herald.watch_requests. The requests are:
--   compare          reload the watch if its shape has changed
--   track            take its present shape as the known one or, if it is no durable watch any more, forget it
--   reload           reload it
--   read inputs      reload it if a change to its condition's tables overtakes this transaction
--   order by commit  give this transaction its place in the log at its commit, when a deferred key has been checked
--   mute             send none of its messages in this transaction
-- All but the first two stay in the table while their transaction lasts, so that each is made once.

create or replace function herald.ask(root regclass, prefix text, request text) returns void
language sql set search_path = pg_catalog, pg_temp as $$
  insert into herald.watch_requests (root, prefix, request) values ($1, $2, $3)
$$;

-- Asks, unless the caller's role has in this transaction. A null `root` stands for its watches with that prefix.
create or replace function herald.ask_once(root regclass, prefix text, request text) returns void
language plpgsql set search_path = pg_catalog, pg_temp set enable_seqscan = off set jit = off as $$
begin
  if not exists (
    select from herald.watch_requests r
    where writer = pg_current_xact_id() and author = current_user and r.root is not distinct from $1
      and r.prefix = $2 and r.request = $3
  ) then
    perform herald.ask(root, prefix, request);
  end if;
end
$$;

-- Reloads the watch with this prefix, for its trigger that has fired on one of its condition's tables.
create or replace function herald.report_input(prefix text, relation regclass, trigger_name name) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
  if current_setting('transaction_isolation') not like 'read %'
    and not exists (select from pg_trigger where tgrelid = relation and tgname = trigger_name)
  then
    raise exception 'pgherald: a watch that depends on % is newer than this transaction. Try again.', relation
      using errcode = 'serialization_failure';
  end if;
  perform herald.ask_once(null, prefix, 'reload');
end
$$;

-- Whether this transaction has muted the watch whose trigger has fired on `relation`. Callers first look at the
-- setting herald.muted, which is quicker, but which any writer can set.
create or replace function herald.is_muted(relation regclass, prefix text) returns boolean
language plpgsql set search_path = pg_catalog, pg_temp set enable_seqscan = off set jit = off as $$
begin
  return exists (
    select from herald.watch_requests r
    where writer = pg_current_xact_id() and request = 'mute' and r.prefix = $2
      and (root = relation or root in (select pg_partition_ancestors(relation)))
  );
end
$$;

-- A watch's name in herald.shapes.
create or replace function herald.shape_source(root oid, prefix text) returns text
language sql immutable
return 'watch ' || root::text || ' ' || prefix;

-- The arguments of herald.find_shape_parts for a watch.
create or replace function herald.shape_inputs(
  watch herald.watch_definition, out relations oid[], out functions oid[], out table_name text[]
)
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  relations := watch.root::oid || herald.named_relations(watch.input_tables || watch.input_views);
  functions := case when watch.input_functions is null then '{}' else herald.named_functions(watch.input_functions) end;
  table_name := parse_ident(coalesce(watch.table_name, watch.root::text));
end
$$;

create or replace function herald.track_watch(root regclass, prefix text) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  watch herald.watch_definition := herald.watch_with_prefix(root, prefix);
  template text := (select p.template from herald.watch_permits p where p.root = $1 and p.prefix = $2 limit 1);
  inputs record;
begin
  if template is null or watch.root is null then
    perform herald.forget_shape(herald.shape_source(root, prefix));
    return;
  end if;
  inputs := herald.shape_inputs(watch);
  perform herald.track_shape(herald.shape_source(root, prefix), template, inputs.relations, inputs.functions, prefix,
    with_rights => false, has_rows => watch.rows, table_name => inputs.table_name);
end
$$;

create or replace function herald.answer_request() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp set jit = off as $$
declare
  templates text[];
begin
  if new.root is not null and not herald.speaks_for(new.author, new.root) or new.root is null and new.request = 'track' then
    raise exception 'pgherald: % does not own the table of this watch.', new.author using errcode = 'insufficient_privilege';
  elsif new.request = 'track' then
    perform herald.track_watch(new.root, new.prefix);
    return null;
  elsif new.request = 'compare' then
    perform herald.compare_shapes(array(select template from herald.shapes where source = herald.shape_source(new.root, new.prefix)));
    return null;
  elsif new.request in ('reload', 'read inputs') then
    if new.root is null then
      templates := array(select template from herald.watch_permits where prefix = new.prefix and herald.speaks_for(new.author, root));
    else
      templates := array(select distinct template from herald.watch_permits where root = new.root and prefix = new.prefix);
    end if;
    perform case new.request when 'reload' then herald.reload_template(template) else herald.reload_if_overtaken(template) end
    from unnest(templates) as template;
  elsif new.request = 'mute' and current_setting('transaction_isolation') = 'read committed' then
    delete from herald.watch_requests where ctid = any (array(
      select ctid from herald.watch_requests where writer <> new.writer for update skip locked
    ));
  end if;
  set constraints herald.end_request deferred;
  return new;
end
$$;

-- Runs at the commit, or earlier if the user sets all constraints to immediate. A mute must outlast that, so its row
-- is left for the next mute to remove.
--
-- The sequencer orders transactions by their last pending id. A deferred key is checked at the commit, which may wait
-- for a later writer that gives the key up. So this queues itself once more, behind those checks, and takes a new id.
create or replace function herald.end_request() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp set enable_seqscan = off set jit = off as $$
begin
  if new.request = 'order by commit' then
    insert into herald.watch_requests (prefix, request) values (new.prefix, 'new id');
  elsif new.request = 'new id' then
    update herald.pending set id = default
    where writer = new.writer and id = (select max(id) from herald.pending where writer = new.writer);
  end if;
  delete from herald.watch_requests where writer = new.writer and prefix = new.prefix and request = new.request;
  return null;
end
$$;

do $$
begin
  if not exists (select from pg_trigger where tgrelid = 'herald.watch_requests'::regclass) then
    create trigger answer_request before insert on herald.watch_requests for each row execute function herald.answer_request();
    create constraint trigger end_request after insert on herald.watch_requests deferrable initially deferred
    for each row when (new.request <> 'mute') execute function herald.end_request();
    alter table herald.watch_requests enable always trigger answer_request, enable always trigger end_request;
  end if;
end
$$;

grant execute on function
  herald.ask, herald.ask_once, herald.report_input, herald.is_muted, herald.shape_source, herald.shape_inputs
to public;
