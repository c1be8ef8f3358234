// Reads the files in sql/. The build replaces this module with one that holds their text.
import { readdirSync, readFileSync } from "node:fs";

interface SqlFile {
  readonly name: string;
  readonly sql: string;
}

function readFolder(name: string): SqlFile[] {
  const folder = new URL(`../../sql/${name}/`, import.meta.url);
  return readdirSync(folder)
    .filter((name) => /^\d+_\w+\.sql$/.test(name))
    .sort()
    .map((name) => ({ name, sql: readFileSync(new URL(name, folder), "utf8") }));
}

/** The changes to tables and data, in order. A name starts with its version. */
export const migrations: readonly SqlFile[] = readFolder("migrations");

/** The present definition of every function and view, in the order in which they depend on each other. */
export const functions: readonly SqlFile[] = readFolder("functions");
