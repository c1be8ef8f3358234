// Answers the inspector page's questions. All open pages share each reading, and a slow one is repeated less often.
import { settlesWithin } from "../../core/async/time.ts";
import { cannotConnect } from "../../drivers/connection-errors.ts";
import type { Query } from "../../drivers/sql-driver.ts";
import { readGateway } from "../edge/gateway-report.ts";
import { explain, readTopic } from "../explain/explain.ts";
import { readUser } from "../explain/user.ts";
import { Failure, UsageError } from "../failure.ts";
import { readActivity } from "./activity.ts";
import type { GivenUser } from "./reports.ts";
import { readSetup } from "./setup.ts";
import { Timeline } from "./timeline.ts";

export type Question = GivenUser & { readonly channel?: string };

export type Answers = ReadonlyMap<string, (question: Question) => Promise<unknown>>;

/** A result is kept this many times as long as it took, so that the inspector is never much of Postgres' load. */
const REST_FACTOR = 10;
const MAX_REST_MS = 30_000;
const ANSWER_MS = 15_000;

function shared<Result>(read: () => Promise<Result>): () => Promise<Result> {
  let latest: Promise<Result> | undefined;
  let dueAt = 0;
  return () => {
    if (latest && performance.now() < dueAt) return latest;
    const started = performance.now();
    dueAt = Number.POSITIVE_INFINITY;
    latest = read();
    latest.then(
      () => {
        dueAt = performance.now() + Math.min((performance.now() - started) * REST_FACTOR, MAX_REST_MS);
      },
      () => {
        dueAt = 0;
      },
    );
    return latest;
  };
}

/** `origin` says where the database's address came from. */
export function answersFor(database: Query, origin: string, edge: URL | undefined): Answers {
  const query: Query = async <Row>(text: string, params?: readonly (string | null)[]) => {
    const asking = database<Row>(text, params);
    if (await settlesWithin(asking, ANSWER_MS)) return asking;
    throw new Failure(`The database from ${origin} gave no answer in ${ANSWER_MS / 1000} seconds.`);
  };
  const reach = (): Promise<unknown> =>
    query("select 1").catch((error: unknown) => {
      throw cannotConnect(error, `Cannot connect to the database from ${origin}`);
    });
  const timeline = new Timeline();
  const setup = shared(() => reach().then(() => readSetup(query)));
  return new Map<string, (question: Question) => Promise<unknown>>([
    ["edge", async () => edge?.host ?? null],
    ["setup", async () => (await setup()).setup],
    ["activity", shared(() => reach().then(() => readActivity(query, timeline)))],
    [
      "explain",
      async ({ channel = "", ...given }) => {
        const [topic, user] = [readTopic(channel), readUser(given)];
        await reach();
        const { catalog } = await setup();
        return explain({ database: catalog && { query, catalog }, edge }, topic, user);
      },
    ],
    [
      "gateway",
      async ({ sub }) => {
        if (!edge) throw new UsageError("Start the inspector with --edge <url>.");
        return readGateway(edge, sub);
      },
    ],
  ]);
}
