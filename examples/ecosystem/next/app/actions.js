// The writes. Anyone may call these, so an application with users must check who is asking.
"use server";
import { eq, sql } from "drizzle-orm";
import { updateTag } from "next/cache";
import { getDb } from "../database.js";
import { issues } from "../schema.js";

/** Gives the id of the transaction, once it has committed. */
export async function setDone(id, isDone) {
  return getDb().transaction(async (tx) => {
    await tx.update(issues).set({ isDone }).where(eq(issues.id, id));
    const { rows } = await tx.execute(sql`select pg_current_xact_id()::text as txid`);
    return rows[0].txid;
  });
}

export async function addIssue() {
  await getDb().insert(issues).values({ projectId: 7, title: "Another issue" });
  updateTag("issues");
}
