// The rights on the log: which a role has, and the error for one that it lacks.
import { HeraldError } from "../core/errors.ts";
import type { Query } from "../drivers/sql-driver.ts";
import { requireSchema } from "../schema/version.ts";

/** Each is given by the SQL function herald.grant_<right>. `read` is `listen` together with consumer groups. */
export type Rights = Record<"listen" | "read" | "publish", boolean>;

const VERBS: Record<keyof Rights, string> = {
  listen: "read the log",
  read: "read the log for a consumer group",
  publish: "publish to the log",
};

/** The columns of `Rights`, for a select list. */
export const RIGHTS_COLUMNS = Object.keys(VERBS)
  .map((right) => `herald.has_right('${right}') as ${right}`)
  .join(", ");

/** Fails with `NOT_INSTALLED` or `UNSUPPORTED` unless the schema serves this code. */
export async function rightsOf(query: Query): Promise<Rights> {
  await requireSchema(query);
  const [rights] = await query<Rights>(`select ${RIGHTS_COLUMNS}`);
  return rights as Rights;
}

export function forbidden(right: keyof Rights, cause?: unknown): HeraldError {
  return new HeraldError(
    "FORBIDDEN",
    `This role may not ${VERBS[right]}. ` +
      `As the owner of the schema herald, run: select herald.grant_${right}('the role');`,
    { cause },
  );
}
