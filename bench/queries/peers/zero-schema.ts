// The board as Zero's clients and its query endpoint both know it.
import * as zero from "@rocicorp/zero";

const { number, string, table } = zero;

const issues = table("issues")
  .columns({ id: number(), project_id: number(), title: string(), assignee_id: number() })
  .primaryKey("id");
const users = table("users").columns({ id: number(), name: string(), version: number() }).primaryKey("id");
const labels = table("labels").columns({ id: number(), issue_id: number(), name: string() }).primaryKey("id");

export const schema = zero.createSchema({
  tables: [issues, users, labels],
  relationships: [
    zero.relationships(issues, ({ one, many }) => ({
      assignee: one({ sourceField: ["assignee_id"], destField: ["id"], destSchema: users }),
      labels: many({ sourceField: ["id"], destField: ["issue_id"], destSchema: labels }),
    })),
  ],
});

export const queries = zero.defineQueriesWithType<typeof schema>()({
  board: zero.defineQueryWithType<typeof schema>()(({ args: project }: { args: number }) =>
    zero
      .createBuilder(schema)
      .issues.where("project_id", project)
      .related("assignee")
      .related("labels")
      .orderBy("id", "asc"),
  ),
});
