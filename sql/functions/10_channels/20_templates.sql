-- Which channels a template stands for. A template here has numbers in its braces, as in orders.{1}.

-- Whether two templates can give one channel. No value holds a dot, so they are compared part by part.
create or replace function herald.templates_overlap(one text, other text) returns boolean
language sql immutable set search_path = pg_catalog, pg_temp as $$
  select bool_and(case
    when a is null or b is null then false
    when a_end is null and b_end is null then a = b
    when a_end is null then starts_with(a, b_start) and right(a, length(b_end)) = b_end and length(a) > length(b_start || b_end)
    when b_end is null then starts_with(b, a_start) and right(b, length(a_end)) = a_end and length(b) > length(a_start || a_end)
    else (starts_with(a_start, b_start) or starts_with(b_start, a_start))
      and (right(a_end, length(b_end)) = b_end or right(b_end, length(a_end)) = a_end)
  end)
  from unnest(string_to_array(one, '.'), string_to_array(other, '.')) as parts (a, b),
    lateral (
      select split_part(a, '{', 1), substring(a from '[{].*[}](.*)'), split_part(b, '{', 1), substring(b from '[{].*[}](.*)')
    ) as ends (a_start, a_end, b_start, b_end)
$$;

-- The escaped values that a channel has in place of the template's columns. Null if it is no channel of the template.
create or replace function herald.channel_values(template text, channel text) returns text[]
language sql immutable set search_path = pg_catalog, pg_temp as $$
  select case when strpos(channel, '{') = 0 and herald.templates_overlap(template, channel) then array(
    select left(substr(given, strpos(part, '{')), length(given) - length(regexp_replace(part, '[{].*[}]', '')))
    from unnest(string_to_array(template, '.'), string_to_array(channel, '.')) with ordinality as parts (part, given, place)
    where strpos(part, '{') > 0
    order by place
  ) end
$$;

-- A quick test that every channel of the template passes, and few others do: the channel starts and ends as the
-- template does. It has no SET clause, so that Postgres writes it into the calling query.
create or replace function herald.could_be_channel_of(template text, channel text) returns boolean
language sql immutable parallel safe
return channel = template or strpos(template, '{') > 0 and starts_with(channel, split_part(template, '{', 1))
  and (starts_with(reverse(channel), reverse(split_part(template, '}', -1))) or strpos(channel, '%#') > 0);

grant execute on function herald.templates_overlap, herald.channel_values, herald.could_be_channel_of to public;
