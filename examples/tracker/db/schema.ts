// The tables, the policy that hides private issues, and the views that the page shows.
import { eq, sql } from "drizzle-orm";
import {
  alias,
  boolean,
  integer,
  pgEnum,
  pgPolicy,
  pgRole,
  pgTable,
  pgView,
  text,
  timestamp,
  uuid,
} from "drizzle-orm/pg-core";

export const MAX_TITLE_LENGTH = 200;
export const MAX_MESSAGE_LENGTH = 1000;
export const CHAT_PAGE = 20;
/** The query of the chat has the same limit. */
export const MAX_CHAT_ROWS = 500;

/** The role of whoever is signed in. Both their writes and their board run as it. */
export const member = pgRole("tracker_member");

export const issueStatus = pgEnum("issue_status", ["todo", "doing", "done"]);

export const users = pgTable("users", {
  id: text("id").primaryKey(),
  name: text("name").notNull(),
  lastReadId: integer("last_read_id").notNull().default(0),
});

const me = sql`current_setting('request.jwt.claims', true)::jsonb ->> 'sub'`;

export const issues = pgTable(
  "issues",
  {
    id: uuid("id").primaryKey().defaultRandom(),
    title: text("title").notNull(),
    status: issueStatus("status").notNull().default("todo"),
    isPrivate: boolean("is_private").notNull().default(false),
    authorId: text("author_id")
      .notNull()
      .references(() => users.id),
    assigneeId: text("assignee_id").references(() => users.id),
    createdAt: timestamp("created_at", { withTimezone: true }).notNull().defaultNow(),
  },
  () => [
    pgPolicy("visible", { to: member, using: sql`not is_private or ${me} in (author_id, assignee_id)` }),
  ],
);

export const messages = pgTable("messages", {
  id: integer("id").primaryKey().generatedAlwaysAsIdentity(),
  /** The background job's messages have no author. */
  authorId: text("author_id").references(() => users.id),
  body: text("body").notNull(),
  /** The id of the change that the background job announced. */
  changeId: text("change_id").unique(),
});

const authors = alias(users, "authors");

export const board = pgView("board")
  .with({ securityInvoker: true })
  .as((query) =>
    query
      .select({
        id: issues.id,
        title: issues.title,
        status: issues.status,
        isPrivate: issues.isPrivate,
        assigneeId: issues.assigneeId,
        createdAt: issues.createdAt,
        author: sql<string>`${authors.name}`.as("author"),
      })
      .from(issues)
      .innerJoin(authors, eq(authors.id, issues.authorId)),
  );

export const chat = pgView("chat").as((query) =>
  query
    .select({
      id: messages.id,
      authorId: messages.authorId,
      body: messages.body,
      author: sql<string | null>`${users.name}`.as("author"),
      isFirst: sql<boolean>`${messages.id} = (select min(id) from messages)`.as("is_first"),
    })
    .from(messages)
    .leftJoin(users, eq(users.id, messages.authorId)),
);

export type Card = typeof board.$inferSelect;
export type Person = Pick<typeof users.$inferSelect, "id" | "name">;
