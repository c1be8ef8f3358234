// The writes. None of them tells anyone of its change: the live queries find that out.
"use server";
import { eq, sql } from "drizzle-orm";
import type { NodePgDatabase } from "drizzle-orm/node-postgres";
import { cookies } from "next/headers";
import { z } from "zod";
import { connections } from "../db/connections.ts";
import {
  issueStatus,
  issues,
  MAX_MESSAGE_LENGTH,
  MAX_TITLE_LENGTH,
  member,
  messages,
  users,
} from "../db/schema.ts";
import { getSession } from "./session.ts";

/** The id of a transaction that has committed, or why there was none. */
export type Outcome = { txid: string } | { refusal: string };

type Transaction = Pick<NodePgDatabase, "insert" | "update">;

class Refusal extends Error {}

const text = (name: string, most: number) =>
  z
    .string()
    .trim()
    .regex(new RegExp(`^[^\\0]{1,${most}}$`), `Write a ${name} of 1 to ${most} characters.`);

const newIssue = z.object({ id: z.uuid(), title: text("title", MAX_TITLE_LENGTH), isPrivate: z.boolean() });
const issueEdit = z
  .object({
    status: z.enum(issueStatus.enumValues),
    assigneeId: z.string().nullable(),
    isPrivate: z.boolean(),
  })
  .partial();
export type Edit = z.infer<typeof issueEdit>;

/** Runs `write` as the member who is signed in, so the policy that filters their board also guards their writes. */
async function asMember(write: (tx: Transaction, me: string) => Promise<unknown>): Promise<Outcome> {
  const { me } = await getSession();
  if (!me) return { refusal: "You are signed out. Reload the page." };
  try {
    return await connections().db.transaction(async (tx) => {
      const { rows } = await tx.execute<{ txid: string }>(sql`
        select pg_current_xact_id()::text as txid, set_config('role', ${member.name}, true),
          set_config('request.jwt.claims', ${JSON.stringify({ sub: me.id })}, true)`);
      await write(tx, me.id);
      return { txid: rows[0]?.txid as string };
    });
  } catch (error) {
    if (error instanceof Refusal) return { refusal: error.message };
    if (error instanceof z.ZodError) return { refusal: error.issues.map(({ message }) => message).join(" ") };
    if ((error as { cause?: { code?: string } }).cause?.code === "42501")
      return { refusal: "That would hide the issue from you. Ask its author to do it." };
    throw error;
  }
}

export async function addIssue(issue: z.infer<typeof newIssue>): Promise<Outcome> {
  return asMember((tx, me) => tx.insert(issues).values({ ...newIssue.parse(issue), authorId: me }));
}

export async function editIssue(id: string, edit: Edit): Promise<Outcome> {
  return asMember(async (tx) => {
    const { rowCount } = await tx
      .update(issues)
      .set(issueEdit.parse(edit))
      .where(eq(issues.id, z.uuid().parse(id)));
    if (!rowCount) throw new Refusal("That issue is gone, or has become private.");
  });
}

export async function sendMessage(body: string): Promise<Outcome> {
  return asMember((tx, me) =>
    tx.insert(messages).values({ authorId: me, body: text("message", MAX_MESSAGE_LENGTH).parse(body) }),
  );
}

export async function markRead(): Promise<Outcome> {
  const lastReadId = sql`(select coalesce(max(id), 0) from messages)`;
  return asMember((tx, me) => tx.update(users).set({ lastReadId }).where(eq(users.id, me)));
}

/** With no `user`, it signs out. */
export async function signIn(form: FormData): Promise<void> {
  (await cookies()).set("user", `${form.get("user") ?? ""}`, { httpOnly: true, sameSite: "lax" });
}
