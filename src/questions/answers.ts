// Answers a gateway's questions from Postgres. The bridge, direct mode and the gateway in Node all answer here.
import type { Driver, RowsRequest } from "../core/driver.ts";
import { HeraldError } from "../core/errors.ts";
import type { Feed } from "../core/feed/feed.ts";
import { checkTopic, type Topic } from "../core/topics.ts";
import { type Answer, cutPage, type Question, refusal } from "../protocol/bridge-frames.ts";
import { allows } from "../protocol/topic-list.ts";
import { checkRules, type RuleQuery } from "./rule-answers.ts";

/** The types of question that `answerQuestion` knows. A source names them in `Hello.answers`. */
export const ANSWERED_QUESTIONS: readonly Question["type"][] = ["read", "beforeLast", "rows", "allowed"];

export interface AnswerContext {
  readonly feed: Feed;
  /** With Postgres behind it, it has a `query` that runs on a session other than the stream's. */
  readonly driver: Driver & { readonly query?: RuleQuery };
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
  if (typeof topic === "string" || driver.patterns) return undefined;
  return new HeraldError("UNSUPPORTED", "Patterns need durable mode.");
}

/** Waits for as long as Postgres is away, and never rejects. */
export async function answerQuestion(question: Question, context: AnswerContext): Promise<Answer> {
  const { feed } = context;
  try {
    switch (question.type) {
      case "read":
        if (question.topics.some((topic) => topicRefusal(topic, context))) return { failed: true };
        return { page: cutPage(await feed.read(question), question.limit) };
      case "beforeLast":
        if (topicRefusal(question.channel, context)) return { failed: true };
        return { cursor: await feed.ask(async (connection) => connection.beforeLast?.(question.channel)) };
      case "allowed": {
        const serves = (topic: Topic): boolean => !topicRefusal(topic, context);
        const source = { query: context.driver.query, serves, error: context.error };
        return { allowed: await feed.ask(() => checkRules(question.checks, source)) };
      }
      case "rows":
        return await answerRows(question, context);
      default:
        return refusal("UNSUPPORTED", "The bridge is older than the Worker. Upgrade pgherald on the bridge.");
    }
  } catch (error) {
    context.error(error);
    return { failed: true };
  }
}

/** A page that fails is not tried again here, so that a locked table holds up the loads of no other. */
async function answerRows({ channel, after, txid }: RowsRequest, context: AnswerContext): Promise<Answer> {
  const refused = topicRefusal(channel, context);
  if (refused) return refusal(refused.code, refused.message);
  return context.feed.ask(async (connection) => {
    if (!connection.rows)
      return refusal("UNSUPPORTED", "Live rows need durable mode. Start it with --durable.");
    try {
      return { rows: await connection.rows({ channel, after, txid }) };
    } catch (error) {
      if (error instanceof HeraldError && error.code !== "CONNECTION_FAILED")
        return refusal(error.code, error.message);
      context.error(error);
      return { failed: true };
    }
  });
}
