// Two users on the production build, behind nginx, through restarts and a migration.
import { beforeAll, expect, test } from "vitest";
import { chromiumPath } from "../../../dev/browser.ts";
import { nginxPath } from "../../../dev/nginx.ts";
import { build, runTracker } from "./running-tracker.ts";

const SECRET = "Rotate the signing keys";

beforeAll(build);

test.skipIf(!chromiumPath || !nginxPath)(
  "two users work together, whatever happens to the servers",
  async () => {
    const { url, cluster, pool, start, stop, signIn } = await runTracker();
    const both = await Promise.all([signIn("Otter"), signIn("Lynx")]);
    const [otter, lynx] = both;
    const paint = async (user) => (await fetch(url, { headers: { cookie: `user=${user}` } })).text();
    const add = async ({ page }, title) => {
      await page.getByLabel("Title").fill(title);
      await page.getByRole("button", { name: "Add" }).click();
    };

    // The server paints what the policy lets each see, and the browser loads none of it again.
    expect(await paint("otter")).toContain(`<h3>${SECRET}</h3>`);
    expect(await paint("lynx")).not.toContain(SECRET);
    const loads = otter.seen.sent.filter((frame) => frame.includes('"type":"rows"'));
    expect(new Set(loads.map((frame) => JSON.parse(frame).channel))).toEqual(new Set(["herald.room.team"]));
    for (const { texts } of both) await texts(".online li").toEqual(["L", "O"]);

    // An edit shows while its write is held up, and the card never goes back.
    const blocker = await pool.connect();
    await blocker.query("begin; select from issues for update");
    await otter.card("Invoices").getByRole("button", { name: "Finish" }).click();
    await otter.texts(".done h3").toEqual(["Invoices round the wrong way", "Add a dark theme"]);
    await lynx.texts(".done h3").toEqual(["Add a dark theme"]);
    await otter.page.locator(".done").evaluate((column) => {
      window.changes = 0;
      new MutationObserver(() => window.changes++).observe(column, { childList: true });
    });
    await blocker.query("commit");
    blocker.release();
    await lynx.texts(".done h3").toContain("Invoices round the wrong way");

    // The background job announces it, and the badge counts that.
    for (const { texts } of both) {
      await texts(".announcement").toContain(" “Invoices round the wrong way” is done.");
      await texts(".unread b").toEqual(["3"]);
    }
    expect(await otter.page.evaluate("changes")).toBe(0);
    await lynx.page.getByRole("button", { name: "Chat" }).click();
    await lynx.texts(".unread b").toEqual([]);

    // A private issue reaches only its author and assignee, and an edit that the policy refuses is undone.
    expect(lynx.seen.received.join()).not.toContain(SECRET);
    await otter.card(SECRET).getByLabel("Assignee").selectOption("Lynx");
    await lynx.card(SECRET).getByLabel("Assignee").selectOption("Heron");
    await lynx.texts(".notice").toEqual([expect.stringContaining("hide the issue from you")]);
    await expect.poll(() => lynx.card(SECRET).getByLabel("Assignee").inputValue()).toBe("lynx");
    await otter.card(SECRET).getByLabel("Assignee").selectOption("Nobody");
    await lynx.texts("h3").not.toContain(SECRET);

    // Text stays text, and a title that is refused is not lost.
    await add(otter, "   ");
    await otter.texts(".notice").toEqual([expect.stringContaining("Write a title")]);
    await expect.poll(() => otter.page.getByLabel("Title").inputValue()).toBe("   ");
    await add(otter, "<b>It's bold</b>");
    await lynx.texts(".todo h3").toContain("<b>It's bold</b>");

    // Typing, sending, and older messages.
    await otter.page.getByLabel("Message").fill("Lunch?");
    await lynx.texts(".typing").toEqual(["Otter is typing…"]);
    await otter.page.getByLabel("Message").press("Enter");
    await lynx.texts(".theirs").toContain("Otter Lunch?");
    await lynx.texts(".typing").toEqual([""]);
    await lynx.texts(".unread b").toEqual(["1"]);
    await lynx.texts(".messages p").toHaveLength(20);
    await lynx.page.getByRole("button", { name: "Load older" }).click();
    await lynx.texts(".messages p").toHaveLength(25);
    await lynx.texts(".messages button").toEqual([]);

    // The server is killed. What happens meanwhile reaches both users and the job once it is back.
    await stop("SIGKILL");
    await otter.texts(".state").toEqual(["Catching up"]);
    await pool.query(`update issues set status = 'done' where title like 'Search%' or is_private;
    update users set name = 'Grey Heron' where id = 'heron'`);
    await start();
    for (const { texts, card, isLive } of both) {
      await texts(".done h3").toContain("Search ignores accents");
      await expect.poll(() => card("Search").textContent()).toContain("Grey Heron ·");
      await texts(".announcement:has-text('Search')").toHaveLength(1);
      await isLive();
      await texts(".online li").toEqual(["L", "O"]);
    }

    // Postgres crashes.
    await cluster.crash();
    await lynx.texts(".state").toEqual(["Catching up"]);
    await cluster.start();
    await add(lynx, "After the crash");
    await otter.texts(".todo h3").toContain("After the crash");

    // A migration rewrites a column, which fires no trigger, makes the view again, and changes the policy.
    const { rows } = await pool.query("select pg_get_viewdef('board') as board");
    expect(lynx.seen.received.join()).not.toContain(`“${SECRET}`);
    await pool.query(`drop view board;
    alter table issues alter title type varchar(200) using upper(title);
    create view board with (security_invoker = true) as ${rows[0].board}
    alter policy visible on issues using (true)`);
    await lynx.texts(".done h3").toContain(SECRET.toUpperCase());
    await add(otter, "After the migration");
    const titles = async () => (await pool.query("select title from issues")).rows.map(({ title }) => title);
    await expect.poll(titles).toContain("After the migration");
    for (const { page, seen, isLive } of both) {
      const shown = async () => (await page.locator("h3").allTextContents()).sort();
      await expect.poll(shown).toEqual((await titles()).sort());
      await isLive();
      expect(seen).toMatchObject({ errors: [], pageLoads: 0 });
    }

    await lynx.page.getByRole("button", { name: "Sign out" }).click();
    await otter.texts(".online li").toEqual(["O"]);
    await otter.page.setViewportSize({ width: 320, height: 640 });
    expect(await otter.page.evaluate("document.documentElement.scrollWidth")).toBe(320);
  },
);
