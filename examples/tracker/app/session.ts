// Who is signed in. The cookie is taken at its word, so put your own authentication here.
import { cookies } from "next/headers";
import { connections } from "../db/connections.ts";
import { type Person, users } from "../db/schema.ts";

export async function getSession(): Promise<{ me: Person | undefined; team: Person[] }> {
  const id = (await cookies()).get("user")?.value;
  const team = await connections()
    .db.select({ id: users.id, name: users.name })
    .from(users)
    .orderBy(users.name);
  return { me: team.find((person) => person.id === id), team };
}
