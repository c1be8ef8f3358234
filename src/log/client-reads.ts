// What a connection reads for its callers: the past and rows. None of it runs on the session that carries the stream.
import { withinAny } from "../core/async/abort-scope.ts";
import type { Asking, RowsPage, RowsRequest } from "../core/driver.ts";
import { HeraldError } from "../core/errors.ts";
import type { Query, QuestionRunner } from "../drivers/sql-driver.ts";
import type { Answer } from "../protocol/bridge-frames.ts";
import { Postponed, Postponements } from "../questions/postponing.ts";
import { readRows } from "./rows.ts";

export class ClientReads {
  readonly #pool: QuestionRunner;
  readonly #flush: () => Promise<void>;
  readonly #readStream: () => Promise<void>;
  readonly #ended: AbortSignal;
  readonly #postponements = new Postponements();

  /** `ended` aborts with the connection, whose callers then ask the next one. */
  constructor(
    pool: QuestionRunner,
    flush: () => Promise<void>,
    readStream: () => Promise<void>,
    ended: AbortSignal,
  ) {
    this.#pool = pool;
    this.#flush = flush;
    this.#readStream = readStream;
    this.#ended = ended;
  }

  /** Runs `work` with a query that takes the log's turns. */
  ofLog<Result>(asking: Asking | undefined, work: (query: Query) => Promise<Result>): Promise<Result> {
    return this.#whileWanted(asking, (signal) =>
      work(this.#pool.queryFor({ table: "{log}", asker: asking?.asker, signal })),
    );
  }

  /** A gateway repeats a postponed load itself. For any other caller that is done here. */
  rows(request: RowsRequest, asking: Asking = {}): Promise<RowsPage> {
    const { asker = request.channel, long } = asking;
    return this.#whileWanted(asking, async (signal) => {
      if (long !== undefined) return this.#load(request, asker, long, signal);
      const { rows } = await this.#postponements.waitOut(signal, (isLong) =>
        this.#load(request, asker, isLong, signal).then(
          (page): Answer => ({ rows: page }),
          (error: unknown) => (error instanceof Postponed ? error.answer : Promise.reject(error)),
        ),
      );
      if (rows) return rows;
      throw new HeraldError(
        "CONNECTION_FAILED",
        `The table of ${JSON.stringify(request.channel)} is still locked.`,
      );
    });
  }

  /** A fence has turns of its own, so that a page which has been read never waits in memory behind other pages. */
  async #load(request: RowsRequest, asker: string, long: boolean, signal: AbortSignal): Promise<RowsPage> {
    const pool = this.#pool;
    const fences = pool.queryFor({ table: "{fences}", asker, signal });
    const pages: Query = async (text, params) => {
      const table = await pool.tableOf(request.channel, { asker, signal });
      return pool.queryFor({ table, asker, signal, length: long ? "long" : "unknown" })(text, params);
    };
    return readRows({ pages, fences }, this.#flush, request, this.#readStream);
  }

  #whileWanted<Result>(
    asking: Asking | undefined,
    work: (signal: AbortSignal) => Promise<Result>,
  ): Promise<Result> {
    return withinAny(asking?.signal ? [this.#ended, asking.signal] : [this.#ended], work);
  }
}
