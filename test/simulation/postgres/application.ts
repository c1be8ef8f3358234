// The simulated application's tables and channels, each both as SQL and as what the model computes.

export interface Item {
  readonly id: number;
  readonly value: number;
}

export interface Data {
  /** The watched table, in the order of its key. */
  readonly items: readonly Item[];
  /** The label of the items with an even id, and of those with an odd one. */
  readonly labels: readonly number[];
}

export type KeyedRow = readonly [key: object, row: object];

export const FIRST_DATA: Data = { items: [], labels: [0, 0] };

export const ITEMS_CHANNEL = "items";
export const QUERY_CHANNELS = ["board", "total"] as const;
export type QueryChannel = (typeof QUERY_CHANNELS)[number];
export type RowsChannel = typeof ITEMS_CHANNEL | QueryChannel;

/** A private channel, on which every message is unreadable. */
export const VAULT_CHANNEL = "vault";

export const TABLES_SQL = `
  create table items (id integer primary key, value integer);
  create table labels (id integer primary key, label integer);
  insert into labels values (0, 0), (1, 0);
  select herald.watch('items', channel => 'items', rows => true)`;

export const QUERIES_SQL = `
  select herald.watch_query('board',
    'select i.id, i.value, l.label from items i join labels l on l.id = i.id % 2', key => '{id}');
  select herald.watch_query('total',
    'select count(*)::integer as count, coalesce(sum(value), 0)::integer as total from items')`;

/** The right rows of each channel, in the order of their keys. */
export const ROWS_OF: Record<RowsChannel, (data: Data) => KeyedRow[]> = {
  items: ({ items }) => items.map((item) => [{ id: item.id }, item]),
  board: ({ items, labels }) =>
    items.map((item) => [{ id: item.id }, { ...item, label: labels[item.id % 2] }]),
  total: ({ items }) => [
    [{}, { count: items.length, total: items.reduce((sum, { value }) => sum + value, 0) }],
  ],
};
