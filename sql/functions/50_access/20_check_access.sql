-- Asks the access rules about a batch of subscriptions. It runs as the gateway's role, and gives that role nothing new.

-- The value that herald.channel would have escaped as `part`. It raises for a digest, and for any other spelling.
create or replace function herald.channel_value(part text) returns text
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
  value text := case part
    when '%null' then null
    when '%empty' then ''
    else replace(replace(replace(replace(replace(part, '%2E', '.'), '%2A', '*'), '%3E', '>'), '%7B', '{'), '%25', '%')
  end;
begin
  if herald.escape(value) <> part then
    raise exception '"%" is not the escaped form of a value', part using errcode = 'invalid_text_representation';
  end if;
  return value;
end
$$;

-- `claims` lists each token's claims as JSON text, and `asked` lists pairs of an index into it and a channel as JSON text.
-- `verdicts` gets a character for each pair that there was time for: t, f, or - if it needs a rule that is in `skipped`.
--
-- Only a statement_timeout can stop a slow rule, and it fires once. So no pair is started after the first 200 ms, the
-- caller sets the timeout to a second more than that, and the rule that it stops is named in `slow_rule`. The rules that
-- match one channel share that second. A rule that meets the caller's lock_timeout is named in the same way. The last
-- verdict is then f, which the caller may take for no answer.
create or replace function herald.check_access(
  claims jsonb, asked jsonb, skipped jsonb, out verdicts text, out slow_rule text, out problem text
)
language plpgsql set search_path = pg_catalog, pg_temp set row_security = on set jit = off as $$
declare
  last_start constant timestamptz := clock_timestamp() + interval '200 milliseconds';
  templates text[];
  matchers text[];
  search_paths text[];
  statements text[];
  pair jsonb;
  channel text;
  token text;
  parts text[];
  allowed boolean;
  verdict text;
  started timestamptz;
  ignored text;
begin
  verdicts := '';
  select array_agg(template), array_agg(matcher), array_agg(search_path), array_agg(statement)
  into templates, matchers, search_paths, statements
  from herald.resolved_rules();

  -- A loop, and not a join: a policy's (select auth.uid()) is evaluated once for each statement, so checking many users
  -- in one statement would give them all the first one's answer.
  for pair in select jsonb_array_elements(asked) loop
    exit when verdicts <> '' and clock_timestamp() > last_start;
    verdict := 'f';
    started := clock_timestamp();
    begin
      channel := (pair ->> 1)::jsonb #>> '{}';
    exception when data_exception or feature_not_supported then
      -- The database's encoding cannot hold this name.
      channel := null;
    end;

    for n in 1 .. coalesce(cardinality(templates), 0) loop
      parts := regexp_match(channel, matchers[n]);
      continue when parts is null;
      if jsonb_exists(skipped, templates[n]) then
        verdict := '-';
        continue;
      end if;
      allowed := false;
      begin
        if statements[n] is null then
          raise exception 'its function is missing';
        end if;
        for i in 1 .. cardinality(parts) loop
          if strpos(parts[i], '%') > 0 and strpos(templates[n], '{') > 0 then
            parts[i] := herald.channel_value(parts[i]);
          end if;
        end loop;
        token := claims ->> (pair ->> 0)::integer;
        ignored := set_config('request.jwt.claims', token, true) || set_config('search_path', search_paths[n], true);
        execute statements[n] into allowed using parts, token::jsonb;
        -- Raising undoes the claims, and whatever the rule has set or written, before the next user's turn.
        raise sqlstate 'HR000';
      exception
        when sqlstate 'HR000' then
          null;
        when query_canceled then
          if clock_timestamp() - started < interval '900 milliseconds' then
            raise;
          end if;
          verdicts := verdicts || 'f';
          slow_rule := templates[n];
          problem := format('the rule for %s took over a second', templates[n]);
          return;
        when lock_not_available or deadlock_detected or serialization_failure then
          verdicts := verdicts || 'f';
          slow_rule := templates[n];
          problem := format('the rule for %s waits for a lock', templates[n]);
          return;
        when assert_failure or others then
          problem := format('the rule for %s failed: %s', templates[n], left(sqlerrm, 300));
      end;
      if allowed then
        verdict := 't';
        exit;
      end if;
    end loop;
    verdicts := verdicts || verdict;
  end loop;
end
$$;

grant execute on function herald.channel_value, herald.check_access to public;
