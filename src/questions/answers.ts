// Answers a gateway's questions from Postgres. The bridge, direct mode and the gateway in Node all answer here.
import type { Asking, Driver, Page } from "../core/driver.ts";
import { HeraldError } from "../core/errors.ts";
import type { Feed } from "../core/feed/feed.ts";
import { checkTopic, type Topic } from "../core/topics.ts";
import {
  type Answer,
  cutPage,
  type Question,
  type ReadRequest,
  refusal,
  weigh,
} from "../protocol/bridge-frames.ts";
import { withoutTemplate } from "../protocol/gaps.ts";
import { roomOf } from "../protocol/rooms.ts";
import { allows } from "../protocol/topic-list.ts";
import type { Turn } from "./fair-queue.ts";
import { writeMembers } from "./member-answers.ts";
import { Postponed } from "./postponing.ts";
import { checkRules, type RuleQuery } from "./rule-answers.ts";
import type { Templates } from "./templates.ts";

/** The types of question that `answerQuestion` knows. A source names them in `Hello.answers`. */
export const ANSWERED_QUESTIONS: readonly Question["type"][] = [
  "read",
  "reads",
  "beforeLast",
  "rows",
  "allowed",
  "members",
];

/** The pages of one answer stop at about this size. The readers who get none ask again. */
const PAGES_BYTES = 2 * 1024 * 1024;

/** What a driver has when Postgres is behind it. */
interface QuestionRunner {
  readonly templates: Templates;
  queryFor(turn: Turn): RuleQuery;
}

export interface AnswerContext {
  readonly feed: Feed;
  readonly driver: Driver & { readonly questions?: QuestionRunner };
  /** The allow-list. It is checked here because the asker could otherwise read the whole log. */
  readonly channels: readonly Topic[];
  /** Hears why a question failed. The asker is told only that it did. */
  error(error: unknown): void;
}

/** Why the source will not serve `topic`, if it will not. */
export function topicRefusal(
  topic: Topic,
  { driver, channels }: Pick<AnswerContext, "driver" | "channels">,
): HeraldError | undefined {
  try {
    checkTopic(topic);
    if (!allows(channels, topic)) return new HeraldError("FORBIDDEN", "Not on the allow-list.");
    checkTopic(topic, driver.maxChannelBytes);
  } catch (error) {
    return error as HeraldError;
  }
  if (roomOf(topic) && !driver.durable) return new HeraldError("UNSUPPORTED", "Rooms need durable mode.");
  if (typeof topic === "string" || driver.patterns) return undefined;
  return new HeraldError("UNSUPPORTED", "Patterns need durable mode.");
}

/** Waits for as long as Postgres is away, or until the asker leaves. It never rejects. */
export async function answerQuestion(
  question: Question,
  asking: Asking,
  context: AnswerContext,
): Promise<Answer> {
  const { feed, driver } = context;
  const { signal } = asking;
  const serves = (topic: Topic): boolean => !topicRefusal(topic, context);
  try {
    switch (question.type) {
      case "read":
        if (!question.topics.every(serves)) return { failed: true };
        return { page: asAsked(await feed.read(question, signal, asking.asker), question) };
      case "reads":
        if (!question.reads.every(({ topics }) => topics.every(serves))) return { failed: true };
        return { pages: await readPages(question.reads, asking, feed) };
      case "beforeLast":
        if (!serves(question.channel)) return { failed: true };
        return {
          cursor: await feed.ask(
            async (connection) => connection.beforeLast?.(question.channel, asking),
            signal,
          ),
        };
      case "allowed": {
        const query = driver.questions?.queryFor({ table: "{rules}", ...asking });
        const source = { driver, query, serves, error: context.error };
        return await feed.ask(() => checkRules(question.checks, source), signal);
      }
      case "members": {
        const query = driver.durable && driver.questions?.queryFor({ table: "{members}", ...asking });
        if (!query) return refusal("UNSUPPORTED", "Rooms need durable mode. Start it with --durable.");
        return await feed.ask(() => writeMembers(question, query, serves), signal);
      }
      case "rows": {
        const answer = await answerRows(question, asking, context);
        return { ...answer, template: driver.questions?.templates.of(question.channel) };
      }
      default:
        return refusal("UNSUPPORTED", "The bridge is older than the Worker. Upgrade pgherald on the bridge.");
    }
  } catch (error) {
    if (!signal?.aborted) context.error(error);
    return { failed: true };
  }
}

async function readPages(
  reads: readonly ReadRequest[],
  asking: Asking,
  feed: Feed,
): Promise<(Page | null)[]> {
  const pages =
    (await feed.ask(async (connection) => connection.readTogether?.(reads, asking), asking.signal)) ??
    (await Promise.all(reads.map((read) => feed.read(read, asking.signal, asking.asker))));
  let bytes = 0;
  return reads.map((read, index) => {
    const whole = pages[index];
    if (!whole || bytes >= PAGES_BYTES) return null;
    const page = asAsked(whole, read);
    for (const entry of page.entries)
      if (entry.type === "message") bytes += weigh(entry.channel, entry.payload);
    return page;
  });
}

/** A page that fails is not tried again here, because its asker would hold a slot on each link meanwhile. */
async function answerRows(
  { channel, after, txid, long }: Question & { type: "rows" },
  asking: Asking,
  context: AnswerContext,
): Promise<Answer> {
  const refused = topicRefusal(channel, context);
  if (refused) return refusal(refused.code, refused.message);
  return context.feed.ask(async (connection) => {
    if (!connection.rows)
      return refusal("UNSUPPORTED", "Live rows need durable mode. Start it with --durable.");
    try {
      return { rows: await connection.rows({ channel, after, txid }, { ...asking, long: !!long }) };
    } catch (error) {
      if (error instanceof Postponed) return error.answer;
      if (error instanceof HeraldError && error.code !== "CONNECTION_FAILED")
        return refusal(error.code, error.message);
      if (!asking.signal?.aborted) context.error(error);
      return { failed: true };
    }
  }, asking.signal);
}

const asAsked = (page: Page, { limit, templates }: ReadRequest): Page =>
  cutPage(templates ? page : { ...page, entries: page.entries.map(withoutTemplate) }, limit);
