-- The orders table and its first rows.
create table orders (
  id         integer generated always as identity primary key,
  item       text not null,
  quantity   integer not null default 1 check (quantity > 0),
  status     text not null default 'new' check (status in ('new', 'packed', 'shipped')),
  written_at timestamptz not null default clock_timestamp()
);

-- The page measures its delay from `written_at`, so every update renews it.
create or replace function pgherald_example_stamp() returns trigger
language plpgsql as $$
begin
  new.written_at := clock_timestamp();
  return new;
end
$$;

create trigger stamp before update on orders
for each row execute function pgherald_example_stamp();

insert into orders (item, quantity, status) values
  ('Sourdough loaf', 2, 'shipped'),
  ('Espresso beans, 1 kg', 1, 'packed'),
  ('Wildflower honey', 3, 'new');
