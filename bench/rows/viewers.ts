// The viewers of a table, in a process of their own. Each system supplies only the way to open one.
import { setTimeout as sleep } from "node:timers/promises";
import { clockMs } from "../harness.ts";
import { serve } from "../part.ts";

/** The version is the row's own, or that of the row that is joined to it. */
export interface Order {
  readonly id: number;
  readonly version?: number;
  readonly assignee?: { readonly version: number } | undefined;
}

const versionOf = (row: Order | undefined): number => row?.version ?? row?.assignee?.version ?? 0;

/** Opens a client on the orders of `shop`. It passes all of them, by id, to `show` after the load and each change. */
export type OpenViewer = (
  url: string,
  shop: number,
  show: (rows: readonly Order[]) => void,
) => Promise<() => unknown>;

export type Viewers = ReturnType<typeof serveViewers>;

export function serveViewers(openViewer: OpenViewer) {
  let shown: (readonly Order[] | undefined)[] = [];
  let closers: (() => unknown)[] = [];
  let changed = (_viewer: number): void => {};

  /** Resolves with the time at which the last viewer's rows came to pass `test`. */
  const whenAll = (test: (rows: readonly Order[]) => boolean): Promise<number> =>
    new Promise((resolve) => {
      const behind = new Set(shown.keys());
      changed = (viewer) => {
        const rows = shown[viewer];
        if (rows && test(rows) && behind.delete(viewer) && !behind.size) resolve(clockMs());
      };
      for (const viewer of shown.keys()) changed(viewer);
    });
  const heapBytes = (): number => {
    globalThis.gc?.();
    return process.memoryUsage().heapUsed;
  };

  const functions = {
    /** Connects `count` viewers, spread over `urls`, and resolves once each has `rowCount` rows. */
    async open(urls: string[], shop: number, count: number, rowCount: number) {
      const before = heapBytes();
      const startedMs = clockMs();
      shown = Array.from({ length: count });
      const loaded = whenAll((rows) => rows.length === rowCount);
      closers = await Promise.all(
        shown.map((_, viewer) =>
          openViewer(urls[viewer % urls.length] as string, shop, (rows) => {
            shown[viewer] = rows;
            changed(viewer);
          }),
        ),
      );
      return { ms: (await loaded) - startedMs, bytes: heapBytes() - before };
    },
    whenShown: (index: number, version: number) => whenAll((rows) => versionOf(rows[index]) >= version),
    /** For each viewer, the sum of its rows' versions. */
    totals: () => shown.map((rows) => rows?.reduce((sum, row) => sum + versionOf(row), 0)),
    async close() {
      await Promise.all(closers.splice(0).map((close) => close()));
      shown = [];
      // A socket that is still closing holds on to its rows, which would spoil the next count of memory.
      await sleep(300);
    },
  };
  serve(functions);
  return functions;
}
