// The tables, watches and rule that the crowds and the honest client use.

export const PUBLIC_CHANNELS = "honest.*,open.*,scan.*,locked.*,wide.*,past.*,unwatched.*,own.*";
export const ALL_CHANNELS = `${PUBLIC_CHANNELS},team.*`;

/** How many rows the honest client loads. */
export const HONEST_ROWS = 200;

/** `open` has an index on its channel's column, and `scan` has none. A channel of `wide` fills a page. */
export const schemaOf = (largeRows: number): string => `
  create table honest as select n as id, 1 as shop, 'item ' || n as name from generate_series(1, ${HONEST_ROWS}) n;
  create table open as select n as id, n % 5000 as shop from generate_series(1, ${largeRows}) n;
  create table scan as table open;
  create table locked as select n as id, n as shop from generate_series(1, 60) n;
  create table wide as select n as id, n % 24 as shop, repeat('x', 1000) as note from generate_series(1, 12000) n;
  ${["honest", "open", "scan", "locked", "wide"]
    .map(
      (table) => `alter table ${table} add primary key (id);
        ${table === "scan" ? "" : `create index on ${table} (shop, id);`}
        select herald.watch('${table}', channel => '${table}.{shop}', rows => true);`,
    )
    .join("")}
  create table members as select 'user-' || n as name from generate_series(0, 59) n;
  create function is_member(team int, claims jsonb) returns boolean language sql security definer
    return claims ->> 'sub' in (select name from members);
  select herald.allow('team.{team}', 'is_member');
  analyze`;
