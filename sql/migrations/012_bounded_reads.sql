-- A read can name its end. The function gains an argument with a default, and the installer restores its grants.
drop function if exists herald.read(text, jsonb, text, integer, text, jsonb, boolean);
