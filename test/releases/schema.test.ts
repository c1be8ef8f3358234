// The SQL of a release is still there, and an upgrade ends in the schema that a first install makes.
import { expect, test } from "vitest";
import { type Build, PRESENT } from "../../scripts/releases/release.ts";
import { freshDatabase } from "../support/database.ts";
import { onEachServer } from "../support/versions.ts";
import { schemaObjects, schemaUses } from "./catalog.ts";
import { manualText, missing, node, onEachRelease } from "./each-release.ts";

async function installedBy(built: Build, clusterUrl?: string) {
  const db = await freshDatabase(clusterUrl);
  await (await built.load("index")).install(db.url);
  return db;
}

/** The manual names these tables only to explain how the log works, so their columns are no promise. */
const UNDOCUMENTED_COLUMNS = ["pending", "log"];

onEachRelease((release) => {
  test("every documented function can be called as before, and every documented column is there", async () => {
    const documented = new Set(manualText(release).match(/(?<=\bherald\.)\w+/g));
    const released = (await schemaUses(await installedBy(release)))
      .filter(({ name }) => documented.has(name) && !UNDOCUMENTED_COLUMNS.includes(name))
      .map(({ line }) => line);
    expect(released).toContain("publish(channel text) returns void");
    expect(released).toContain("group_status.lag bigint");
    const present = (await schemaUses(await installedBy(PRESENT))).map(({ line }) => line);
    expect(missing(released, present)).toEqual([]);
  });

  onEachServer((clusterUrl) => {
    test.for(["install()", "the printed script"])("an upgrade by %s equals a first install", async (way) => {
      const db = await installedBy(release, clusterUrl());
      if (way === "install()") await (await PRESENT.load("index")).install(db.url);
      else await db.query(await node([PRESENT.cli, "install", "--print"]));
      const [upgraded, fresh] = [
        await schemaObjects(db),
        await schemaObjects(await installedBy(PRESENT, clusterUrl())),
      ];
      expect({ leftOver: missing(upgraded, fresh), lacking: missing(fresh, upgraded) }).toEqual({
        leftOver: [],
        lacking: [],
      });
    });
  });
});
