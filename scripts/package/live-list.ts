// The shortest way in, on each host: from a folder with only a `.env`, by the commands that `init` prints, to a live list.
import assert from "node:assert/strict";
import { mkdirSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import pg from "pg";
import type { Browser, Page } from "playwright-core";
import { freePort } from "../../dev/ports.ts";
import { CHECKOUT, Project } from "./project.ts";

export interface LiveListCase {
  readonly host: "node" | "cloudflare";
  /** Whether each tenant has a private channel. If not, the whole table is public. */
  readonly tenants: boolean;
}

const cellsOf = (page: Page): Promise<string[]> => page.locator("tbody td:last-child").allTextContents();

/** `installed` is a project that has the package, and the folder is made inside it so that it finds that too. */
export async function checkLiveList(
  installed: Project,
  databaseUrl: string,
  browser: Browser,
  { host, tenants }: LiveListCase,
): Promise<void> {
  const project = new Project(join(installed.dir, `${host}-${tenants ? "private" : "public"}`));
  const cli = join(installed.dir, "node_modules/.bin/pgherald");
  project.write(".env", `DATABASE_URL=${databaseUrl}\n`);
  if (host === "cloudflare") {
    mkdirSync(join(project.dir, "node_modules"));
    symlinkSync(join(CHECKOUT, "node_modules/wrangler"), join(project.dir, "node_modules/wrangler"));
  }
  const db = new pg.Client(databaseUrl);
  await db.connect();
  try {
    await db.query(`create table orders (id serial primary key, tenant_id text, item text);
      insert into orders (tenant_id, item) values ('a.co', 'tea'), ('b', 'cake')`);
    const flags = ["--host", host, "--table", "orders", ...(tenants ? ["--tenant", "tenant_id"] : [])];
    const steps = await project.run([cli, "init", ...flags]);
    const [command = "", ...others] = steps.split("\n\n")[0]?.match(/(?<=^ +npx pgherald ).*/gm) ?? [];
    assert.deepEqual(others, [], steps);

    const port = `${await freePort()}`;
    const inspector = host === "cloudflare" ? ["--", "--inspector-port", `${await freePort()}`] : [];
    await project.start(
      [cli, ...command.replaceAll("'", "").split(" "), "--port", port, ...inspector],
      '"started"',
    );
    const links = steps.match(/http:\/\/127\S+/g)?.map((link) => link.replace("8787", port)) ?? [];
    const open = async (link: string | undefined, text: string): Promise<Page> => {
      const page = await browser.newPage();
      await page.goto(link as string);
      await page.getByText(text).waitFor();
      return page;
    };

    const first = await open(links[0], "live. Change the table");
    assert.deepEqual(await cellsOf(first), tenants ? ["tea"] : ["tea", "cake"]);
    await db.query(`update orders set item = 'scone' where tenant_id = 'b';
      insert into orders (tenant_id, item) values ('a.co', '<b>milk</b>'); delete from orders where item = 'tea'`);
    await first.getByText("<b>milk</b>").waitFor();
    assert.deepEqual(await cellsOf(first), tenants ? ["<b>milk</b>"] : ["scone", "<b>milk</b>"]);
    if (tenants) {
      assert.deepEqual(await cellsOf(await open(links[1], "1 row, live")), ["scone"]);
      await open(`http://127.0.0.1:${port}/`, "These rows are private");
      await assert.rejects(
        project.run([cli, "listen", "orders.b", "--edge", `127.0.0.1:${port}`]),
        /FORBIDDEN/,
      );
    }

    await project.stop();
    await assert.rejects(
      fetch(`http://127.0.0.1:${port}/health`),
      "The port is still served after the stop.",
    );
  } finally {
    await Promise.all([project.stop(), db.end()]);
  }
}
