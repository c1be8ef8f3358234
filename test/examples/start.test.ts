import { once } from "node:events";
import { readdirSync } from "node:fs";
import { connect, createServer } from "node:net";
import { expect, onTestFinished, test } from "vitest";
import { freshDatabase } from "../support/database.ts";
import { npmStart } from "./npm-start.ts";

function start(env?: Record<string, string>) {
  const example = npmStart(env);
  onTestFinished(example.dispose);
  return example;
}

function answers(url: string): Promise<boolean> {
  const socket = connect(Number(new URL(url).port), "127.0.0.1");
  return once(socket, "connect")
    .then(
      () => true,
      () => false,
    )
    .finally(() => socket.destroy());
}

const leftovers = (temp: string) => readdirSync(temp).filter((name) => name.startsWith("pgherald"));

test("it takes other ports when the usual ones are busy, and Ctrl-C leaves no server and no file", async () => {
  for (const port of [3000, 8787, 15432]) {
    // A port that another program holds is just as busy.
    const server = createServer().on("error", () => {});
    server.listen(port, "127.0.0.1");
    onTestFinished(() => void server.close());
  }
  const example = start();
  const { page, edge, database } = await example.live;
  const urls = [page, edge, database];
  expect(await Promise.all(urls.map(answers))).toEqual([true, true, true]);
  expect(leftovers(example.temp)).not.toEqual([]);

  example.pressCtrlC();
  await example.ended;

  expect(await Promise.all(urls.map(answers))).toEqual([false, false, false]);
  expect(leftovers(example.temp)).toEqual([]);
});

test("it uses DATABASE_URL without printing its password, and stops when npm alone gets SIGINT", async () => {
  const db = await freshDatabase();
  const example = start({ DATABASE_URL: ` ${db.url}\r` });
  const { page, database, sample } = await example.live;
  expect(database).toBe(db.url.replace(":herald@", "@"));
  expect(example.output).not.toContain(":herald");

  await db.query(sample);
  expect(await (await fetch(`${page}/api/orders`)).json()).toContainEqual(
    expect.objectContaining({ item: "tea" }),
  );

  example.npm.kill("SIGINT");
  await example.ended;
  expect(leftovers(example.temp)).toEqual([]);
});

test("it leaves a database alone that has an orders table of its own", async () => {
  const db = await freshDatabase();
  await db.query("create table orders (total numeric)");

  const example = start({ DATABASE_URL: db.url });

  expect(await example.ended).toBe(1);
  expect(example.output).toContain("has an `orders` table of its own");
  expect(await db.query("select to_regnamespace('herald') as schema")).toEqual([{ schema: null }]);
});
