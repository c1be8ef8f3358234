import { spawnSync } from "node:child_process";
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { expect, onTestFinished, test } from "vitest";

const PAGE = `# A \`page\`
[Good](#a-page), [bad](#another) and [gone](gone.md).
~~~ts
import { connect } from "pgherald";
await (await connect()).lisen("orders");
~~~
~~~ts
import { connect } from "pgherald/client";
await connect(location.href, { token: () => process.env.TOKEN });
~~~
`;

test("the check of the manual names each wrong example and link by its line", () => {
  mkdirSync(".cache", { recursive: true });
  const dir = mkdtempSync(".cache/page-");
  onTestFinished(() => rmSync(dir, { recursive: true }));
  writeFileSync(`${dir}/page.md`, PAGE);
  const { status, stderr } = spawnSync(process.execPath, ["scripts/check-docs.ts", `${dir}/page.md`], {
    encoding: "utf8",
  });
  expect(status).toBe(1);
  expect(stderr.trim().split("\n")).toEqual([
    expect.stringMatching(/page.md:5 \(node\).*'lisen'/),
    expect.stringMatching(/page.md:9 \(browser\).*'process'/),
    expect.stringMatching(/page.md:2: .*#another .*no such heading/),
    expect.stringMatching(/page.md:2: .*gone.md .*no such file/),
  ]);
});
