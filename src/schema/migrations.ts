// Reads the numbered files in sql/. The build replaces this module with one that holds their text.
import { readdirSync, readFileSync } from "node:fs";

const folder = new URL("../../sql/", import.meta.url);

/** Every migration, in order. A name starts with its version. */
export const migrations: readonly { readonly name: string; readonly sql: string }[] = readdirSync(folder)
  .filter((name) => /^\d{3}_\w+\.sql$/.test(name))
  .sort()
  .map((name) => ({ name, sql: readFileSync(new URL(name, folder), "utf8") }));
