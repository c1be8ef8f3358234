-- How herald.read tells a reader of version 0.1 about a reload, which is a kind of row that it does not know.

-- A listener gets an 'expired' gap. A consumer group would go back to its last place at such a gap, again and again,
-- so it gets one message with the op "reload". All three results are null if the reload does not concern the reader.
create or replace function herald.reload_for_released(
  template text, names jsonb, pattern text, tree jsonb, out kind text, out channel text, out payload text
)
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
  select min(name) into channel from jsonb_object_keys(names) as name where herald.could_be_channel_of(template, name);
  if channel is null and names is not null and pattern is null and tree is null then
    return;
  elsif not exists (select from herald.groups g where herald.leader_pid('group:' || g.name) = pg_backend_pid()) then
    kind := 'expired';
    channel := null;
  elsif channel is not null or herald.wants(names, pattern, tree, template) then
    kind := 'message';
    channel := coalesce(channel, template);
    select json_build_object(
      'op', 'reload', 'schema', min((parts).table_name[1]), 'table', min((parts).table_name[2]), 'key', null, 'new', null, 'old', null
    ) into payload
    from herald.shapes s where s.template = reload_for_released.template;
  end if;
end
$$;
