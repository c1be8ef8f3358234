// The check of the manual's links, on a small package of its own.
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { linkChecker } from "../../scripts/links.ts";
import { parsePage } from "../../scripts/markdown.ts";

test("a packed page may link only to packed files, images included, and other pages to any file", () => {
  const root = mkdtempSync(join(tmpdir(), "pgherald-links-"));
  onTestFinished(() => rmSync(root, { recursive: true }));
  const files = {
    "package.json": JSON.stringify({ name: "sample", version: "1.0.0", files: ["docs/*.md"] }),
    "README.md": "",
    "docs/guide.md": "# First steps",
    "docs/images/plot.svg": "",
    "examples/notes.md": "",
  };
  for (const [path, text] of Object.entries(files)) {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), text);
  }
  const linkFault = linkChecker(root);
  const faults = (page, text) => parsePage(text).links.map(({ target }) => linkFault(page, target));

  expect(faults("README.md", "[a](docs/guide.md#first-steps) [b](docs/)")).toEqual([undefined, undefined]);
  expect(faults("README.md", "[a](docs/gone.md) [b](docs/guide.md#gone)")).toEqual([
    "no such file",
    "no such heading",
  ]);
  const unpacked = '![a](../docs/images/plot.svg) <img src="../docs/images/plot.svg"> [c](../examples/)';
  expect(faults("docs/guide.md", unpacked)).toEqual(Array(3).fill("a file that the installed package lacks"));
  expect(faults("examples/notes.md", unpacked)).toEqual(Array(3).fill(undefined));
});
