// Tables with a watch of every kind that a release offers, and one round of writes that touches them all.

/** The roles are the tables' owner, who may publish, and a writer with no right of pgherald's. */
export const watchedTables = (owner: string, writer: string, durable: boolean): string => `
  create schema shop authorization ${owner};
  grant usage on schema shop to ${writer};
  set role ${owner};
  alter default privileges in schema shop grant all on tables to ${writer};
  create function shop.is_large(total numeric) returns boolean language sql immutable return total > 100;

  create table shop.plain (id bigint primary key, note text, amount numeric, extra jsonb);
  create table shop."Odd Name" ("Key" text primary key, "two words" text);
  create table shop.tenants (id int primary key, tenant text, region int, status text);
  create table shop.narrow (id int primary key, status text, secret text);
  create table shop.keys_only (id int primary key, secret text);
  create table shop.inserts (id int primary key, note text);
  create table shop.large (id int primary key, total numeric);
  create table shop.keyless (note text);
  create table shop.by_index (code text not null unique, note text);
  alter table shop.by_index replica identity using index by_index_code_key;
  create table shop.pairs (shop_id int, id int, note text, primary key (shop_id, id));
  create table shop.parted (id int primary key, note text) partition by range (id);
  create table shop.parted_low partition of shop.parted for values from (0) to (10);
  create table shop.parted_high partition of shop.parted for values from (10) to (20);
  create table shop.parent (id int primary key, note text);
  create table shop.child () inherits (shop.parent);
  create table shop.altered (id int primary key, tenant int, status text, dropped text);
  create table shop.disabled (id int primary key);

  select herald.watch('shop.plain', durable => ${durable}),
    herald.watch('shop."Odd Name"', channel => 'odd', durable => ${durable}),
    herald.watch('shop.tenants', channel => 'tenant.{tenant}.{region}', durable => ${durable}),
    herald.watch('shop.narrow', columns => '{id,status}', durable => ${durable}),
    herald.watch('shop.keys_only', columns => '{}', durable => ${durable}),
    herald.watch('shop.inserts', operations => '{insert}', durable => ${durable}),
    herald.watch('shop.large', condition => 'is_large(total)', search_path => '{shop}', durable => ${durable}),
    herald.watch('shop.keyless', durable => ${durable}),
    herald.watch('shop.by_index', durable => ${durable}),
    herald.watch('shop.pairs', durable => ${durable}),
    herald.watch('shop.parted', durable => ${durable}),
    herald.watch('shop.parent', durable => ${durable}),
    herald.watch('shop.altered', channel => 'altered.{tenant}', columns => '{id,status,dropped}', durable => ${durable}),
    herald.watch('shop.disabled', durable => ${durable});

  alter table shop.altered rename column tenant to customer;
  alter table shop.altered drop column dropped;
  alter table shop.altered rename to renamed;
  alter table shop.disabled disable trigger user;
  reset role;`;

export const WATCHED_CHANNELS: string[] = [
  ...["plain", "narrow", "keys_only", "inserts", "large", "keyless", "by_index", "pairs", "parted", "parent"],
  "disabled",
]
  .map((table) => `shop.${table}`)
  .concat("odd", "tenant.a%2Eb.1", "tenant.%null.1", "altered.7");

/** It leaves the tables empty, so every round gives the same messages. */
export const WRITES = `
  insert into shop.plain values (9007199254740993, 'it''s "ü"', 1.50, '{"a": [1]}');
  update shop.plain set note = 'changed';
  update shop.plain set note = note;
  update shop.plain set id = 2;
  update shop.plain set note = repeat('x', 9000);
  truncate shop.plain;
  insert into shop."Odd Name" values ('k', 'v');
  delete from shop."Odd Name";
  insert into shop.tenants values (1, 'a.b', 1, 'open');
  update shop.tenants set tenant = null;
  truncate shop.tenants;
  insert into shop.narrow values (1, 'open', 'hidden');
  update shop.narrow set secret = 'other';
  update shop.narrow set status = 'paid';
  delete from shop.narrow;
  insert into shop.keys_only values (1, 'hidden');
  delete from shop.keys_only;
  insert into shop.inserts values (1, 'a');
  update shop.inserts set note = 'b';
  truncate shop.inserts;
  insert into shop.large values (1, 5), (2, 500);
  update shop.large set total = 505 - total;
  delete from shop.large;
  insert into shop.keyless values ('a');
  delete from shop.keyless;
  insert into shop.by_index values ('c', 'a');
  update shop.by_index set code = 'd';
  delete from shop.by_index;
  insert into shop.pairs values (1, 2, 'a');
  update shop.pairs set note = 'b';
  delete from shop.pairs;
  insert into shop.parted values (1, 'a');
  insert into shop.parted_high values (12, 'b');
  update shop.parted set id = 11 where id = 1;
  truncate shop.parted_high;
  insert into shop.child values (1, 'a');
  delete from shop.parent;
  insert into shop.renamed values (1, 7, 'open');
  delete from shop.renamed;
  insert into shop.disabled values (1);
  delete from shop.disabled;`;
