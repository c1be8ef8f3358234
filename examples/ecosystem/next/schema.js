// The table as Drizzle sees it. Both the server and the browser import this.
import { boolean, integer, pgTable, serial, text, timestamp } from "drizzle-orm/pg-core";

export const issues = pgTable("issues", {
  id: serial().primaryKey(),
  projectId: integer().notNull(),
  title: text().notNull(),
  isDone: boolean().notNull().default(false),
  createdAt: timestamp({ withTimezone: true }).notNull().defaultNow(),
});
