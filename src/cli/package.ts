// Finds this package's own files, from the source and from the build alike.
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";

const manifest = createRequire(import.meta.url).resolve("pgherald/package.json");

export const PACKAGE_DIR: string = dirname(manifest);

/** The client as one file, for a page with no bundler. */
export const CLIENT_FILE: string = join(PACKAGE_DIR, "dist/browser/pgherald.js");

export const VERSION: string = JSON.parse(readFileSync(manifest, "utf8")).version;
