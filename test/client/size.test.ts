// What the client weighs in a page.
import { gzipSync } from "node:zlib";
import { build } from "esbuild";
import { expect, test } from "vitest";

/** Just over its present size, so that growth is a decision. */
const CEILING_BYTES = 12.25 * 1024;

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
    inputs: Object.keys(metafile.inputs),
  };
}

test("the client, minified and gzipped, has no dependencies and stays under its ceiling and socket.io-client", async () => {
  const client = await weigh('export * from "../../src/client.ts"');
  const peer = await weigh('export { io } from "socket.io-client"');
  expect(client.inputs.filter((path) => path.includes("node_modules"))).toEqual([]);
  expect(client.bytes).toBeLessThanOrEqual(CEILING_BYTES);
  expect(client.bytes).toBeLessThan(peer.bytes);
});
