// What the client weighs in a page.
import { gzipSync } from "node:zlib";
import { build } from "esbuild";
import { expect, test } from "vitest";

/** Just over the size of `connect`, so that growth is a decision. With live rows, a quarter over the last release. */
const CEILING_BYTES = { connect: 13.75 * 1024, "connect, liveRows": 18_600 };

async function weigh(contents) {
  const { outputFiles, metafile } = await build({
    stdin: { contents, resolveDir: import.meta.dirname },
    bundle: true,
    minify: true,
    format: "esm",
    target: "es2022",
    write: false,
    metafile: true,
  });
  return {
    bytes: gzipSync(outputFiles[0].contents, { level: 9 }).length,
    inputs: Object.entries(Object.values(metafile.outputs)[0].inputs).flatMap(([path, { bytesInOutput }]) =>
      bytesInOutput ? path : [],
    ),
  };
}

const weighClient = (names) => weigh(`export { ${names} } from "../../src/client.ts"`);

test.for(Object.entries(CEILING_BYTES))(
  "%s, minified and gzipped, has no dependencies and stays under its ceiling",
  async ([names, ceiling]) => {
    const client = await weighClient(names);
    expect(client.inputs.filter((path) => path.includes("node_modules"))).toEqual([]);
    expect(client.bytes).toBeLessThanOrEqual(ceiling);
  },
);

test("connect carries nothing of what is not imported", async () => {
  const client = await weighClient("connect");
  expect(client.inputs.filter((path) => path.includes("src/live/"))).toEqual([]);
});
