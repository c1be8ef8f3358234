-- The names of channels: their limits, and how a template and a row's values make one. Every role may call these.

-- The longest channel and payload of each mode.
create or replace function herald.max_channel_bytes(durable boolean) returns integer
language sql immutable parallel safe set search_path = pg_catalog, pg_temp
return case when durable then 255 else 63 end;

create or replace function herald.max_payload_bytes(durable boolean) returns integer
language sql immutable parallel safe set search_path = pg_catalog, pg_temp
return case when durable then 1048576 else 7999 end;

-- Stands for text that is too long for a channel: 23 bytes that no escaped value can equal.
create or replace function herald.digest(value text) returns text
language sql stable parallel safe set search_path = pg_catalog, pg_temp
return '%#' || translate(left(encode(sha256(convert_to(value, 'UTF8')), 'base64'), 21), '+/', '-_');

-- A value as it stands in a channel. It has no SET clause, so that Postgres writes it into the calling expression.
create or replace function herald.escape(value text) returns text
language sql immutable parallel safe
return coalesce(
  nullif(replace(replace(replace(replace(replace(value collate "C",
    '%', '%25'), '.', '%2E'), '*', '%2A'), '>', '%3E'), '{', '%7B'), ''),
  case when value is null then '%null' else '%empty' end
);

-- Fills {1}, {2} and so on with `parts`. Different values always give different channels, and a value never spans
-- dotted parts or reads as a wildcard, which is what keeps one tenant's rows from another.
create or replace function herald.fill_channel(template text, parts text[], durable boolean) returns text
language plpgsql stable parallel safe set search_path = pg_catalog, pg_temp as $$
declare
  escaped text[];
  channel text;
  longest integer;
begin
  for i in 1 .. cardinality(parts) loop
    escaped[i] := herald.escape(parts[i]);
  end loop;

  loop
    channel := template;
    longest := 1;
    for i in 1 .. cardinality(parts) loop
      channel := replace(channel, '{' || i || '}', escaped[i]);
      if octet_length(escaped[i]) > octet_length(escaped[longest]) then
        longest := i;
      end if;
    end loop;
    if octet_length(channel) <= herald.max_channel_bytes(durable) then
      return channel;
    end if;
    exit when coalesce(octet_length(escaped[longest]), 0) <= octet_length(herald.digest(''));
    escaped[longest] := herald.digest(escaped[longest]);
  end loop;
  return split_part(template, '{', 1) || herald.digest(channel);
end
$$;

-- Splits 'orders.{tenant_id}' into 'orders.{1}' and its columns, or raises.
create or replace function herald.parse_channel(channel text, durable boolean, out template text, out names text[])
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  placeholder constant text := '[{]([^{}]+)[}]';
  max_bytes integer := herald.max_channel_bytes(durable);
  texts text[] := regexp_split_to_array(channel, placeholder);
  rule text;
begin
  names := array(select hit[1] from regexp_matches(channel, placeholder, 'g') as hit);
  template := texts[1];
  for i in 1 .. cardinality(names) loop
    template := template || '{' || i || '}' || texts[i + 1];
  end loop;

  rule := case
    when channel = '' then 'a name that is not empty'
    when array_to_string(texts, '') ~ '[{}]' then 'braces only around a column''s name, as in orders.{tenant_id}'
    when template ~ '[}][^.]*[{]' then 'a dot between two columns, or two rows could share a channel by chance'
    when octet_length(regexp_replace(template, placeholder, '%null', 'g')) > max_bytes
      then format('at most %s bytes', max_bytes)
    when names <> '{}' and octet_length(texts[1] || herald.digest('')) > max_bytes
      then format('at most %s bytes before the first column', max_bytes - octet_length(herald.digest('')))
  end;
  if rule is not null then
    raise exception 'The channel "%" is not valid. Use %.', channel, rule using errcode = 'invalid_parameter_value';
  end if;
end
$$;

-- The channel that a template gives for these values, escaped and shortened just as a watch does it.
create or replace function herald.channel(template text, parts text[], durable boolean default false) returns text
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  parsed record := herald.parse_channel(template, durable);
begin
  if cardinality(parsed.names) is distinct from cardinality(parts) then
    raise exception 'The channel "%" takes % values. Give one for each column.', template, cardinality(parsed.names)
      using errcode = 'invalid_parameter_value';
  end if;
  return herald.fill_channel(parsed.template, array(select unnest(parts)), durable);
end
$$;

-- The table's name, with its schema unless that is public. One that is too long is cut, and ends in a digest.
create or replace function herald.default_channel(root regclass, durable boolean) returns text
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  names text[] := parse_ident(root::text);
  channel text := replace(replace(concat_ws('.', nullif(names[1], 'public'), names[2]), '{', '%7B'), '}', '%7D');
  ending text := herald.digest(channel);
begin
  if octet_length(channel) <= herald.max_channel_bytes(durable) then
    return channel;
  end if;
  while octet_length(channel || ending) > herald.max_channel_bytes(durable) loop
    channel := left(channel, -1);
  end loop;
  raise notice 'The name of % is too long for a channel, so its channel is "%".', root, channel || ending;
  return channel || ending;
end
$$;

grant execute on function
  herald.max_channel_bytes, herald.max_payload_bytes, herald.digest, herald.escape, herald.fill_channel,
  herald.parse_channel, herald.channel, herald.default_channel
to public;
