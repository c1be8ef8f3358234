CREATE TYPE "public"."issue_status" AS ENUM('todo', 'doing', 'done');--> statement-breakpoint
CREATE ROLE "tracker_member";--> statement-breakpoint
CREATE TABLE "issues" (
	"id" uuid PRIMARY KEY DEFAULT gen_random_uuid() NOT NULL,
	"title" text NOT NULL,
	"status" "issue_status" DEFAULT 'todo' NOT NULL,
	"is_private" boolean DEFAULT false NOT NULL,
	"author_id" text NOT NULL,
	"assignee_id" text,
	"created_at" timestamp with time zone DEFAULT now() NOT NULL
);
--> statement-breakpoint
ALTER TABLE "issues" ENABLE ROW LEVEL SECURITY;--> statement-breakpoint
CREATE TABLE "messages" (
	"id" integer PRIMARY KEY GENERATED ALWAYS AS IDENTITY (sequence name "messages_id_seq" INCREMENT BY 1 MINVALUE 1 MAXVALUE 2147483647 START WITH 1 CACHE 1),
	"author_id" text,
	"body" text NOT NULL,
	"change_id" text,
	CONSTRAINT "messages_change_id_unique" UNIQUE("change_id")
);
--> statement-breakpoint
CREATE TABLE "users" (
	"id" text PRIMARY KEY NOT NULL,
	"name" text NOT NULL,
	"last_read_id" integer DEFAULT 0 NOT NULL
);
--> statement-breakpoint
ALTER TABLE "issues" ADD CONSTRAINT "issues_author_id_users_id_fk" FOREIGN KEY ("author_id") REFERENCES "public"."users"("id") ON DELETE no action ON UPDATE no action;--> statement-breakpoint
ALTER TABLE "issues" ADD CONSTRAINT "issues_assignee_id_users_id_fk" FOREIGN KEY ("assignee_id") REFERENCES "public"."users"("id") ON DELETE no action ON UPDATE no action;--> statement-breakpoint
ALTER TABLE "messages" ADD CONSTRAINT "messages_author_id_users_id_fk" FOREIGN KEY ("author_id") REFERENCES "public"."users"("id") ON DELETE no action ON UPDATE no action;--> statement-breakpoint
CREATE VIEW "public"."board" WITH (security_invoker = true) AS (select "issues"."id", "issues"."title", "issues"."status", "issues"."is_private", "issues"."assignee_id", "issues"."created_at", "authors"."name" as "author" from "issues" inner join "users" "authors" on "authors"."id" = "issues"."author_id");--> statement-breakpoint
CREATE VIEW "public"."chat" AS (select "messages"."id", "messages"."author_id", "messages"."body", "users"."name" as "author", "messages"."id" = (select min(id) from messages) as "is_first" from "messages" left join "users" on "users"."id" = "messages"."author_id");--> statement-breakpoint
CREATE POLICY "visible" ON "issues" AS PERMISSIVE FOR ALL TO "tracker_member" USING (not is_private or current_setting('request.jwt.claims', true)::jsonb ->> 'sub' in (author_id, assignee_id));