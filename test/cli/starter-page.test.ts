// The page that `init --table` writes, in Chromium, with the tokens and flags that people really give it.
import { SignJWT } from "jose";
import { expect, onTestFinished, test } from "vitest";
import { chromiumPath, launchBrowser } from "../../dev/browser.ts";
import { freePort } from "../../dev/ports.ts";
import { emptyFolder, installedDatabase, run, start } from "./run.ts";

test.skipIf(!chromiumPath)(
  "it works, or says what to do, on another port and base path and with any token",
  async () => {
    const [db, cwd, port] = [await installedDatabase(), emptyFolder(), `${await freePort()}`];
    await db.query(`create table notes (id uuid primary key default gen_random_uuid(), team text, body text);
    insert into notes (team, body) select 'red', 'old' from generate_series(1, 600)`);
    const init = await run(
      ["init", "--host", "node", "--table", "notes", "--tenant", "team", "--port", port],
      { db, cwd },
    );
    const [, command] = /npx pgherald (serve .*)/.exec(init.stdout);
    const [link] = /http:\S+#token=\S+/.exec(init.stdout);
    await start([...command.split(" "), "--base-path", "/live"], { db, cwd }).says("started");

    const browser = await launchBrowser();
    onTestFinished(() => browser.close());
    const page = await browser.newPage();
    const says = (text) => expect.poll(() => page.textContent("#status").catch(String)).toMatch(text);
    const open = (token) => page.goto(`http://127.0.0.1:${port}/#token=${token}`);

    await page.goto(link);
    await says("The last 500 of 600 rows, live");
    await db.query("insert into notes values ('00000000-0000-0000-0000-000000000000', 'red', 'newest')");
    await page.getByText("newest").waitFor();

    await open((await run(["token", "notes.*"], { cwd })).stdout.trim());
    await says("Enter one channel");
    await page.getByLabel("Channel").fill(" notes.red ");
    await page.keyboard.press("Enter");
    await says("of 601 rows, live");

    const forged = (expiry) =>
      new SignJWT({ channels: ["notes.red"] })
        .setProtectedHeader({ alg: "HS256" })
        .setExpirationTime(expiry)
        .sign(new Uint8Array(32));
    await open("eyJhbGci");
    await says(/is damaged.*pgherald token/);
    await open(await forged(1));
    await says(/has expired.*pgherald token/);
    await open(await forged("1h"));
    await says(/not valid.*pgherald token/);
  },
);
