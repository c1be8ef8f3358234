// The two rights on the log, reading and publishing: which a role has, and the error for one that it lacks.
import { HeraldError } from "../core/errors.ts";
import type { Query } from "../drivers/sql-driver.ts";
import { requireSchema } from "../schema/version.ts";

export type Rights = Record<"read" | "publish", boolean>;

/** Fails with `NOT_INSTALLED` or `UNSUPPORTED` unless the schema is the one that this code knows. */
export async function rightsOf(query: Query): Promise<Rights> {
  await requireSchema(query);
  const [rights] = await query<Rights>(
    `select has_table_privilege('herald.log', 'select') as read,
       has_function_privilege('herald.publish(text, text)', 'execute') as publish`,
  );
  return rights as Rights;
}

export function forbidden(right: keyof Rights, cause?: unknown): HeraldError {
  return new HeraldError(
    "FORBIDDEN",
    `This role may not ${right === "read" ? "read" : "publish to"} the log. ` +
      `As the owner of the schema herald, run: select herald.grant_${right}('the role');`,
    { cause },
  );
}
