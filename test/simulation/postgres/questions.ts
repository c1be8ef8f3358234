// The driver's pool for questions, and the statements by which many readers share one read.
import type { QuestionRunner } from "../../../src/drivers/question-pool.ts";
import type { Query } from "../../../src/drivers/sql-driver.ts";
import { Templates, UNKNOWN_TABLE } from "../../../src/questions/templates.ts";
import type { Log } from "./log.ts";

/** No statement of the model is slow or locked, so none needs to wait for a turn. */
export const questionsOn = (query: Query): QuestionRunner => ({
  templates: new Templates(),
  queryFor: () => query,
  tableOf: async () => UNKNOWN_TABLE,
});

/** Gives nothing for any other statement. */
export function sharedReadRows(text: string, list: string, log: Log): object[] | undefined {
  if (text.includes(" as kept"))
    return list
      .split(" ")
      .flatMap((kept) => (log.cursorAt(Number(kept.split(".")[1])) === kept ? { kept } : []));
  if (!text.includes(" as first_row")) return undefined;
  return list.split(" ").map((ends) => {
    const [after, until] = ends.split(",") as [string, string];
    return { ends, ...log.read(after, () => false, 1, until)[0] };
  });
}
