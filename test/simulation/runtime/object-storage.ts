// A Durable Object's storage: its alarm, and the one table of edge/store.ts.

type Key = string | number;

interface Row {
  readonly kind: string;
  readonly key: Key;
  readonly part: number;
  readonly value: Uint8Array;
}

const byKeyAndPart = (a: Row, b: Row): number => (a.key === b.key ? a.part - b.part : a.key < b.key ? -1 : 1);

export class ObjectStorage {
  /** The array is replaced on each change, so an earlier one serves as a backup. */
  rows: readonly Row[] = [];
  alarmAt: number | null = null;
  readonly #alarmSet: () => void;

  constructor(alarmSet: () => void) {
    this.#alarmSet = alarmSet;
  }

  readonly sql = {
    exec: (text: string, ...values: unknown[]): Row[] => {
      if (text.startsWith("select value from shelf"))
        return this.rows.filter(({ kind }) => kind === values[0]).sort(byKeyAndPart);
      if (text.startsWith("insert into shelf"))
        this.#insert(...(values as [string, Key, number, Uint8Array]));
      else if (text.startsWith("delete from shelf")) this.#delete(...(values as [string, Key, Key]));
      else if (!text.startsWith("create table")) throw new Error(`The simulated storage cannot run: ${text}`);
      return [];
    },
  };

  async getAlarm(): Promise<number | null> {
    return this.alarmAt;
  }

  async setAlarm(at: number): Promise<void> {
    this.alarmAt = at;
    this.#alarmSet();
  }

  #insert(kind: string, key: Key, part: number, value: Uint8Array): void {
    if (this.rows.some((row) => row.kind === kind && row.key === key && row.part === part))
      throw new Error(`The storage has ${kind} ${key} already.`);
    this.rows = [...this.rows, { kind, key, part, value }];
  }

  #delete(kind: string, first: Key, last: Key): void {
    this.rows = this.rows.filter((row) => row.kind !== kind || row.key < first || row.key > last);
  }
}
