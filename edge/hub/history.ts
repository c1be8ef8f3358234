// Answers questions about the past from the window, the log or with a gap, and passes all others on to the source.
import { formatCursor, isAtOrBefore, parseCursor } from "../../src/core/cursor.ts";
import type { Page } from "../../src/core/driver.ts";
import type { Topic } from "../../src/core/topics.ts";
import { type Answer, isAboutPast, type Question, refusal } from "../../src/protocol/bridge-frames.ts";
import { cellOfCursor } from "../../src/protocol/cells.ts";
import { databaseLimits, QuestionLanes } from "../../src/questions/question-lanes.ts";
import type { HubSettings } from "../settings.ts";
import type { Source } from "./core.ts";
import type { FollowedTopics } from "./followed-topics.ts";
import type { Stream } from "./stream.ts";

const MAX_VOUCHED = 1000;

/** With NOTIFY, this very object stands for whatever the window has, though the Hub follows no such pattern. */
export const EVERYTHING: Topic = { pattern: ">" };

export class History {
  /** The questions that go to Postgres, through the source. */
  readonly questions: QuestionLanes;
  /** How many reads it has answered, from the window or the log. */
  reads = 0;
  readonly #stream: Stream;
  readonly #followedTopics: FollowedTopics;
  readonly #isUp: () => boolean;
  readonly #cell: number;
  /** Cursors that the log has lately given out, and that the window may therefore go on from. */
  readonly #vouched = new Set<string>();

  constructor(stream: Stream, followedTopics: FollowedTopics, settings: HubSettings, isUp: () => boolean) {
    this.#isUp = isUp;
    this.#cell = settings.cell;
    this.#stream = stream;
    this.#followedTopics = followedTopics;
    this.questions = new QuestionLanes(databaseLimits(settings));
  }

  /** Sends questions to `source` from here on. An older source is never sent one that it does not know. */
  connect(source: Source | undefined): void {
    this.questions.connect(source?.send, (question) =>
      source?.hello.answers?.includes(question.type) || isAboutPast(question)
        ? undefined
        : refusal("UNSUPPORTED", "The bridge is older than the Worker. Upgrade pgherald on the bridge."),
    );
  }

  /** The stream has started anew, perhaps on a restored database. */
  distrust(): void {
    this.#vouched.clear();
  }

  /** Whether `cursor` may name messages that a crash took, and that the bridge has yet to send again. */
  mayReturn(cursor: string | undefined): boolean {
    const { head, durable } = this.#stream.progress;
    return !durable && !this.#isUp() && cursor !== head && isAtOrBefore(head, cursor);
  }

  /** `askSource` is called if only Postgres can say. */
  async answer(question: Question, askSource: (question: Question) => Promise<Answer>): Promise<Answer> {
    if (!isAboutPast(question)) return askSource(question);
    const { head, durable } = this.#stream.progress;
    // A Hub that was just reset, or has just crashed, does not know its place yet. The asker tries again.
    if (!head || (question.type === "read" && this.mayReturn(question.after))) return { failed: true };
    if (question.type === "beforeLast") {
      return durable ? askSource(question) : { cursor: this.#beforeLast(question.channel, head) };
    }
    this.reads++;
    const page = this.#read(question.topics, question.after, question.limit, head);
    if (page) return { page };
    const answer = await askSource(question);
    if (answer.page) this.#vouched.add(answer.page.cursor);
    if (this.#vouched.size > MAX_VOUCHED) this.#vouched.delete(this.#vouched.values().next().value as string);
    return answer;
  }

  /** The position from which the Hub has followed `topic`, by itself or under a pattern. */
  readonly since = (topic: Topic): number => {
    if (topic === EVERYTHING) return 0;
    const log = parseCursor(this.#stream.head ?? "")?.log;
    const positions = this.#followedTopics
      .covering(topic)
      .flatMap(({ since }) => parseCursor(since ?? "") ?? []);
    return Math.min(...positions.map((position) => (position.log === log ? position.seq : 0)));
  };

  #beforeLast(channel: string, head: string): string | undefined {
    const seq = this.#stream.window.beforeLast(channel, this.since);
    return seq === undefined ? undefined : formatCursor(parseCursor(head)?.log as string, seq);
  }

  /** Gives `undefined` when only the log can say. */
  #read(topics: readonly Topic[], after: string, limit: number, head: string): Page | undefined {
    const stream = this.#stream;
    // Another cell has given this client the same messages under other cursors, so a replay would repeat them.
    if (!stream.progress.durable && (cellOfCursor(after) ?? this.#cell) !== this.#cell)
      return { entries: [{ type: "gap", reason: "expired", topics }], cursor: head, more: false };
    const { log, seq: headSeq = 0 } = parseCursor(head) ?? {};
    const from = parseCursor(after);
    const vouched = this.#vouched.has(after);
    let seq = from && from.log === log && (from.seq <= headSeq || vouched) ? from.seq : -1;
    // After a restore the log gives numbers out again, and only the check tells the old from the new.
    if (from?.check && !vouched && !stream.issued(after)) seq = -1;

    const incomplete = stream.window.incomplete(topics, seq, this.since);
    if (incomplete.size && stream.progress.durable) return undefined;
    if (seq > headSeq) return { entries: [], cursor: after, more: false };
    return stream.window.page({ topics, limit }, seq, incomplete, head);
  }
}
