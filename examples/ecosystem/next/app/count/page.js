// A cached count, which every instance drops when one of them invalidates its tag.
import { cacheTag } from "next/cache";
import { connection } from "next/server";
import { getDb } from "../../database.js";
import { issues } from "../../schema.js";
import { addIssue } from "../actions.js";

async function countIssues() {
  "use cache";
  cacheTag("issues");
  return getDb().$count(issues);
}

export default async function Page() {
  // Without this, Next would put the count into the prerendered page, which another cache holds.
  await connection();
  return (
    <form action={addIssue}>
      <p>{`${await countIssues()} issues`}</p>
      <button type="submit">Add one</button>
    </form>
  );
}
