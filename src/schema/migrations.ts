// Reads the files in sql/. The build replaces this module with one that holds their text.
import { readdirSync, readFileSync } from "node:fs";

interface SqlFile {
  readonly name: string;
  readonly sql: string;
}

function readFolder(name: string): SqlFile[] {
  const folder = new URL(`../../sql/${name}/`, import.meta.url);
  return readdirSync(folder, { recursive: true, encoding: "utf8" })
    .map((path) => path.replaceAll("\\", "/"))
    .filter((path) => /^(\d+_\w+\/)?\d+_\w+\.sql$/.test(path))
    .sort()
    .map((name) => ({ name, sql: readFileSync(new URL(name, folder), "utf8") }));
}

/** The changes to tables and data, in order. A name starts with its version. */
export const migrations: readonly SqlFile[] = readFolder("migrations");

/** The present definition of every function and view. The numbers of the folders, and then of the files, give the order. */
export const functions: readonly SqlFile[] = readFolder("functions");
