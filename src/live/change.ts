// The type of a watched table's messages.

interface ChangeOf<Op, New, Old, Key> {
  readonly op: Op;
  readonly schema: string;
  readonly table: string;
  /** The key's columns, or `null` if the table has no key. */
  readonly key: Key | null;
  readonly new: New;
  readonly old: Old;
  /** Only on an update that changed the key. */
  readonly oldKey?: Key;
  /** Only on a truncate of one part of a partitioned table. */
  readonly partition?: { readonly schema: string; readonly table: string };
  /** Only with NOTIFY: a count within the transaction. */
  readonly seq?: number;
  /** Only from a watch with `rows`: the writer's `pg_current_xact_id()::text`. */
  readonly txid?: string;
  /** Only from a live query: the transactions whose writes led to this change. */
  readonly txids?: readonly string[];
  /** Only from a live query with ORDER BY: rows go from the lowest to the highest. */
  readonly place?: number;
}

type Whole = { readonly truncated?: undefined };

/**
 * The `data` of a message from `herald.watch`. Check `truncated` and `op` to learn which of `new` and `old` it has.
 * A `reload` means that any row may have changed. Only versions before 0.2.0 send it, where later ones give a gap.
 */
export type Change<Row = Record<string, unknown>, Key = Partial<Row>> =
  | (ChangeOf<"insert", Row, null, Key> & Whole)
  | (ChangeOf<"update", Row, Row, Key> & Whole)
  | (ChangeOf<"delete", null, Row, Key> & Whole)
  | (ChangeOf<"truncate" | "reload", null, null, never> & Whole)
  | (ChangeOf<"insert" | "update" | "delete", null, null, Key> & { readonly truncated: true });
