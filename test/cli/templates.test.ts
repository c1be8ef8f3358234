// A watch's channel, such as orders.{tenant_id}, can be written the same way wherever channels are named.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { settingsReader } from "../../src/gateway/settings-reader.ts";
import { connect, memoryDriver, textCodec } from "../../src/index.ts";
import { allows, parseAllowList, parseTopicList } from "../../src/protocol/topic-list.ts";
import { read } from "../support/events.ts";
import { emptyFolder, installedDatabase, jsonLines, run, start } from "./run.ts";

const TEMPLATE = "orders.{total}";

test("a setting or a bridge's list allows each value, and a token's grant allows none", () => {
  expect(settingsReader({ LIST: `news, ${TEMPLATE}, {a}.{b}.>` }).topics("LIST", "")).toEqual([
    "news",
    { pattern: "orders.*" },
    { pattern: "*.*.>" },
  ]);
  expect(allows(parseAllowList([{ pattern: TEMPLATE }]), "orders.7")).toBe(true);
  expect(allows(parseTopicList([TEMPLATE]), "orders.7")).toBe(false);
  expect(() => parseAllowList("tenant_{id}.orders")).toThrow(/between dots/);
});

test("a pattern and a typed channel may be a template, and a name stays literal", async () => {
  await using herald = await connect(memoryDriver(), { channels: { [TEMPLATE]: textCodec() } });
  const [all, named] = [await herald.listen({ pattern: TEMPLATE }), await herald.listen(TEMPLATE)];
  await herald.notify("orders.7", "1");
  await herald.notify(TEMPLATE, "2");
  expect([await read(all, 2), await read(named, 1)]).toEqual([["1", "2"], ["2"]]);
});

test("listen --durable hears the channel that watch printed", async () => {
  const db = await installedDatabase();
  const { stderr } = await run(["watch", "orders", "--channel", TEMPLATE, "--durable"], { db });
  expect(stderr).toContain(`pgherald listen '${TEMPLATE}' --durable`);
  const listener = start(["listen", TEMPLATE, "--durable", "--count", "1"], { db });
  await listener.says("Listening on");
  await db.query("insert into orders (total) values (7)");
  expect(jsonLines((await listener.ended).stdout)).toMatchObject([{ channel: "orders.7" }]);
});

test("init's page and steps follow a template, and token and rows ask for its values", async () => {
  const cwd = emptyFolder();
  const { stdout } = await run(["init", TEMPLATE], { cwd });
  expect(stdout).toContain(`watch orders --channel '${TEMPLATE}' --durable`);
  expect(readFileSync(join(cwd, "edge/public/index.html"), "utf8")).toContain('[{"pattern":"orders.*"}]');
  for (const command of ["token", "rows"]) {
    expect(await run([command, TEMPLATE], { cwd })).toMatchObject({
      code: 2,
      stderr: expect.stringContaining("Fill in its values"),
    });
  }
});
