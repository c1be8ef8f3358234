// Runs a statement inside the caller's transaction, whichever library holds that transaction.
import { HeraldError } from "../core/errors.ts";

/** Runs one statement for its effect. Errors carry the SQLSTATE in `code`. */
export type Execute = (text: string, params: readonly (string | null)[]) => Promise<unknown>;

/** The libraries are recognised by their methods, so that pgherald depends on none of them. */
interface AnyClient {
  /** pg, and the libraries that copy its signature. */
  query?(text: string, params: unknown): Promise<unknown>;
  /** postgres.js */
  unsafe?(text: string, params: unknown): Promise<unknown>;
  /** Kysely */
  executeQuery?(compiled: object): Promise<unknown>;
  /** Knex */
  raw?(text: string, bindings: unknown): Promise<unknown>;
  /** Prisma */
  $executeRawUnsafe?(text: string, ...params: unknown[]): Promise<unknown>;
  /** Drizzle keeps the pg client or postgres.js `sql` of a transaction here. */
  session?: { client?: unknown };
}

const compiledForKysely = (sql: string, parameters: unknown): object => ({
  sql,
  parameters,
  query: { kind: "RawNode", sqlFragments: [sql], parameters: [] },
  queryId: { queryId: "pgherald" },
});

/** Knex takes a question mark for each use of a parameter. */
function forKnex(text: string, params: readonly unknown[]): [string, unknown[]] {
  const bindings: unknown[] = [];
  const sql = text.replace(/\$(\d+)/g, (_, number: string) => {
    bindings.push(params[Number(number) - 1]);
    return "?";
  });
  return [sql, bindings];
}

interface PrismaError {
  meta?: { code?: string; driverAdapterError?: { cause?: { originalCode?: string } } };
}

/** Prisma has codes of its own, and keeps the SQLSTATE further down. */
function rethrowFromPrisma(cause: Error & PrismaError): never {
  const code = cause.meta?.driverAdapterError?.cause?.originalCode ?? cause.meta?.code;
  throw code ? Object.assign(new Error(cause.message.trim(), { cause }), { code }) : cause;
}

/** Throws `INVALID_OPTION` unless `given` is a client or a transaction of a library that is known here. */
export function executeOn(given: unknown): Execute {
  const client = Object(given) as Required<AnyClient>;
  const has = (method: keyof AnyClient): boolean => typeof client[method] === "function";
  if (has("$executeRawUnsafe"))
    return (text, params) => client.$executeRawUnsafe(text, ...params).catch(rethrowFromPrisma);
  if (has("unsafe")) return async (text, params) => client.unsafe(text, params);
  if (has("query")) return async (text, params) => client.query(text, params);
  if (has("executeQuery")) return (text, params) => client.executeQuery(compiledForKysely(text, params));
  if (has("raw")) return async (text, params) => client.raw(...forKnex(text, params));
  if (client.session?.client) return executeOn(client.session.client);
  throw new HeraldError(
    "INVALID_OPTION",
    "client is not a database client. Pass the pg client that runs your transaction, or the transaction " +
      "object of postgres.js, Drizzle, Kysely, Knex or Prisma.",
  );
}
