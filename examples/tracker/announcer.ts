// The background job: tells the chat of each public issue that is finished, even if that was while no server ran.
import { type Change, type Consumer, consume } from "pgherald";
import { connections } from "./db/connections.ts";
import { messages } from "./db/schema.ts";

type IssueChange = Change<{ title: string; status: string; is_private: boolean }>;

export function startAnnouncer(): Promise<Consumer> {
  return consume(process.env.DATABASE_URL, {
    group: "announcer",
    channels: ["issues"],
    onGap: () => console.warn("Some issues may have been finished with no announcement, as in a migration."),
    async handler({ id, data }) {
      const { old, new: issue } = data as IssueChange;
      if (issue?.status !== "done" || old?.status === "done" || issue.is_private) return;
      // A change can be delivered twice, and its id makes the second time do nothing.
      const announcement = { body: `“${issue.title}” is done.`, changeId: id };
      await connections().db.insert(messages).values(announcement).onConflictDoNothing();
    },
  });
}
