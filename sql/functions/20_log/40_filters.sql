-- Which channels a reader or a group wants. src/log/filter.ts builds the three parts of a filter:
--   names    an object whose keys are channels
--   pattern  a regular expression for all of its patterns, if they are few
--   tree     otherwise, an object whose keys are the beginnings of its patterns, each ending in a dot. The value
--            is true where the key is a whole pattern. For "a.*" it has "a." as false and "a.*." as true.

-- The cost follows the number of parts in `channel`, however many patterns `tree` holds.
create or replace function herald.in_tree(tree jsonb, channel text) returns boolean
language plpgsql immutable strict parallel safe set search_path = pg_catalog, pg_temp as $$
declare
  reached text[] := array[''];
  further text[];
  part text;
  beginning text;
begin
  foreach part in array string_to_array(channel, '.') loop
    further := '{}';
    foreach beginning in array reached loop
      if jsonb_exists(tree, beginning || '>.') then
        return true;
      end if;
      if jsonb_exists(tree, beginning || '*.') then
        further := further || (beginning || '*.');
      end if;
      if part <> '*' and jsonb_exists(tree, beginning || part || '.') then
        further := further || (beginning || part || '.');
      end if;
    end loop;
    if cardinality(further) = 0 then
      return false;
    end if;
    reached := further;
  end loop;
  foreach beginning in array reached loop
    if (tree -> beginning)::boolean then
      return true;
    end if;
  end loop;
  return false;
end
$$;

-- No pattern matches the channel of rechecks, or those of rooms. Null stands for false. It has no SET clause, so that
-- the planner can inline it.
create or replace function herald.wants(names jsonb, pattern text, tree jsonb, channel text) returns boolean
language sql immutable parallel safe
return jsonb_exists(names, channel)
  or (channel ~ pattern or herald.in_tree(tree, channel)) and channel <> 'herald.recheck' and not starts_with(channel, 'herald.room.');

-- herald.group_status calls them with the rights of whoever reads it.
grant execute on function herald.in_tree, herald.wants to public;
