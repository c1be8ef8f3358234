// A database that a release has filled is upgraded, and goes on with nothing lost.
import { expect, onTestFinished, test } from "vitest";
import { type Build, PRESENT } from "../../scripts/releases/release.ts";
import { record } from "../client/record.ts";
import { freshDatabase } from "../support/database.ts";
import { onEachServer } from "../support/versions.ts";
import { node, onEachRelease } from "./each-release.ts";
import { WATCHED_CHANNELS, WRITES, watchedTables } from "./watched-tables.ts";

const present = await PRESENT.load("index");

/** The schema's owner is no superuser, and each other role has the least rights that its job needs. */
async function releasedDatabase(release: Build, clusterUrl: string) {
  const db = await freshDatabase(clusterUrl);
  const [admin, owner, reader, writer] = ["admin", "owner", "reader", "writer"].map((job) => {
    const name = `${db.name}_${job}`;
    return { name, url: Object.assign(new URL(db.url), { username: name }).href };
  });
  for (const { name } of [admin, owner, reader, writer])
    await db.query(`create role ${name} login password 'herald'`);
  await db.query(`grant create on database ${db.name} to ${admin.name}`);
  const released = await release.load("index");
  await released.install(admin.url);
  const administering = await db.session(admin.url);
  await administering.query("select herald.grant_publish($1), herald.grant_read($2)", [
    owner.name,
    reader.name,
  ]);
  const publishing = await db.session(owner.url);
  return {
    db,
    released,
    roles: { admin, owner, reader, writer },
    upgrade: () => present.install(admin.url),
    publish: (channel, ...values) =>
      publishing.query("select herald.publish($1, value) from unnest($2::text[]) value", [channel, values]),
  };
}

async function closedAtEnd<Opened extends { close(): Promise<void> }>(
  opening: Promise<Opened>,
): Promise<Opened> {
  const opened = await opening;
  onTestFinished(() => opened.close());
  return opened;
}

onEachRelease((release) => {
  onEachServer((clusterUrl) => {
    test.for([
      ["NOTIFY", false],
      ["the log", true],
    ] as const)("watches of every kind on %s report the same changes", async ([, durable]) => {
      const { db, released, roles, upgrade, publish } = await releasedDatabase(release, clusterUrl());
      await db.query(watchedTables(roles.owner.name, roles.writer.name, durable));
      const writing = await db.session(roles.writer.url);
      const round = async ({ connect }) => {
        await using herald = await connect(roles.reader.url, { durable });
        const subscription = await herald.listen([...WATCHED_CHANNELS, "end"]);
        await writing.query(WRITES);
        await (durable ? publish("end", "") : db.query('notify "end"'));
        const messages = [];
        for await (const { channel, data } of subscription) {
          if (channel === "end") break;
          // `seq` only keeps Postgres from folding equal notifications, so its value is no promise.
          messages.push({ channel, ...data, seq: typeof data.seq });
        }
        return messages;
      };
      const watches = () => db.query('select * from herald.watches order by "table"');

      const before = { messages: await round(released), watches: await watches() };
      expect(new Set(before.messages.map(({ channel }) => channel)).size).toBe(WATCHED_CHANNELS.length - 1);
      await upgrade();

      expect(await round(present)).toEqual(before.messages);
      // The schema's owner has no right to these tables, so their watches wait for the tables' owner to compile them.
      expect((await watches()).flatMap(({ problems }) => problems)).toContainEqual(
        expect.stringContaining(`As ${roles.owner.name}, run: select herald.compile_watches();`),
      );
      const owning = await db.session(roles.owner.url);
      await owning.query("select herald.compile_watches()");
      expect(await round(present)).toEqual(before.messages);
      // A problem may be worded better, or fixed by the upgrade, but none may appear. A function that is
      // compiled again gets a new name, and a watch whose triggers are off is left as it is.
      expect(await watches()).toMatchObject(
        before.watches.map(({ problems, function: _, compiled, ...watch }) => ({
          ...watch,
          ...(!problems.length && { problems }),
          ...(compiled !== undefined && { compiled: compiled && watch.enabled }),
        })),
      );
      await owning.query("select herald.watch('shop.plain', durable => $1)", [durable]);
      expect(await round(present)).toEqual(before.messages);
      await owning.query("select herald.unwatch('shop.plain'); drop table shop.parted");
      await writing.query("insert into shop.plain values (1)");
      expect(await watches()).toHaveLength(before.watches.length - 2);
      await node([PRESENT.cli, "uninstall", "--force"], { DATABASE_URL: roles.admin.url });
      await writing.query("insert into shop.narrow values (1)");
    });

    test("stored cursors resume through the log, the backlog and what follows", async () => {
      const { db, released, roles, upgrade, publish } = await releasedDatabase(release, clusterUrl());
      const cursors = [];
      const old = await released.connect(roles.reader.url, { durable: true });
      const quiet = await old.listen("quiet");
      await old.listen("orders", (message) => void cursors.push(message.cursor));
      await publish("orders", 1);
      await publish("orders", 2);
      await expect.poll(() => cursors).toHaveLength(2);
      await db.query("update herald.settings set retention = '0'");
      await db.query("select herald.maintain()");
      await db.query("update herald.settings set retention = '3 days', group_retention = '9 days'");
      await publish("orders", 3, 4, 5);
      await expect.poll(() => cursors).toHaveLength(5);
      await old.close();
      await publish("orders", 6, 7);
      expect(await db.query("select messages, backlog from herald.log_status")).toEqual([
        { messages: "3", backlog: "2" },
      ]);
      // An upgrade may move the backlog into the log.
      const status = "select messages + backlog as held, retention::text, oldest_at from herald.log_status";
      const before = await db.query(status);

      await upgrade();

      expect(await db.query(status)).toEqual(before);
      expect(await db.query("select group_retention::text from herald.settings")).toEqual([
        { group_retention: "9 days" },
      ]);
      const herald = await closedAtEnd(present.connect(roles.reader.url, { durable: true }));
      const resumed = await Promise.all(cursors.map((since) => record(herald, { pattern: ">" }, { since })));
      const idle = await record(herald, "quiet", { since: quiet.cursor });
      await publish("orders", 8);
      await publish("quiet", 9);
      await expect
        .poll(() => [...resumed, idle])
        .toEqual([
          ["gap:expired", 3, 4, 5, 6, 7, 8, 9],
          [3, 4, 5, 6, 7, 8, 9],
          [4, 5, 6, 7, 8, 9],
          [5, 6, 7, 8, 9],
          [6, 7, 8, 9],
          [9],
        ]);
      // The manual offers a message's cursor as the key that spots a repeat, so it must not change.
      expect(await herald.once("orders", { since: cursors[2] })).toMatchObject({ cursor: cursors[3] });
      await expect(herald.notify("orders", 0)).rejects.toMatchObject({ code: "FORBIDDEN" });
      await expect((await db.session(roles.writer.url)).query("select herald.maintain()")).rejects.toThrow(
        /denied/,
      );
    });

    test("a backlog of 60,000 messages comes through whole and in order", async () => {
      const { db, released, roles, upgrade } = await releasedDatabase(release, clusterUrl());
      const old = await released.connect(roles.reader.url, { durable: true });
      const { cursor } = await old.listen("bulk");
      await old.close();
      await db.query("select count(herald.publish('bulk', n::text)) from generate_series(0, 59999) n");

      await upgrade();

      const herald = await closedAtEnd(present.connect(roles.reader.url, { durable: true }));
      const seen = await record(herald, "bulk", { since: cursor });
      await expect.poll(() => seen.length).toBe(60_000);
      expect(seen.findIndex((data, place) => data !== place)).toBe(-1);
    });

    test("a released reader and consumer that are running go on through the upgrade", async () => {
      const { released, roles, upgrade, publish } = await releasedDatabase(release, clusterUrl());
      const handled = [];
      const handler = ({ data }) => void handled.push(data);
      await closedAtEnd(
        released.consume(roles.reader.url, { group: "billing", channels: "orders", handler }),
      );
      const seen = await record(
        await closedAtEnd(released.connect(roles.reader.url, { durable: true })),
        "orders",
      );
      await publish("orders", 1);

      await Promise.all([upgrade(), publish("orders", 2)]);

      await publish("orders", 3);
      await expect
        .poll(() => [seen, handled])
        .toEqual([
          [1, 2, 3],
          [1, 2, 3],
        ]);
    });

    test("groups go on from their places, and keep their dead letters and untold losses", async () => {
      const { db, released, roles, upgrade, publish } = await releasedDatabase(release, clusterUrl());
      const handled = { behind: [], failing: [], pruned: [], unordered: [] };
      const join = ({ consume }, group, handle = (_message, _delivery) => {}, options = {}) =>
        closedAtEnd(
          consume(roles.reader.url, {
            group,
            channels: group === "pruned" ? "early" : ["orders", { pattern: "refunds.*" }],
            maxAttempts: 1,
            onError() {},
            onGap: ({ dropped }) => void handled[group].push(`gap:${dropped}`),
            async handler(message, delivery) {
              await handle(message, delivery);
              handled[group].push(message.data);
            },
            ...options,
          }),
        );
      await (await join(released, "pruned")).close();
      await publish("early", -2, -1);
      await db.query("select herald.maintain()");
      await db.query("update herald.settings set retention = '0', group_retention = '0'");
      await db.query("select herald.maintain()");
      await db.query("update herald.settings set retention = default, group_retention = default");
      await (await join(released, "behind")).close();
      const refuseEven = ({ data }) => data % 2 || Promise.reject(new Error(`no ${data}`));
      // This group finishes 2, 3 and 4 while 1 is still in hand, so its place is more than one number.
      const hangOnFirst = ({ data }, { signal }) =>
        data === 1 && new Promise((_, reject) => signal.addEventListener("abort", reject));
      const members = [
        await join(released, "failing", refuseEven),
        await join(released, "unordered", hangOnFirst, {
          concurrency: 4,
          maxAttempts: 5,
          closeTimeoutMs: 200,
        }),
      ];
      await publish("orders", 1, 2, 3, 4);
      const letters = () =>
        db.query(`select id, group_name, cursor, channel, payload, attempts, error, failed_at
          from herald.dead_letters order by id`);
      await expect.poll(letters).toHaveLength(2);
      await expect.poll(() => handled.unordered).toEqual([2, 3, 4]);
      for (const member of members) await member.close();
      await db.query("select herald.retry_dead_letters('failing', array[min(id)]) from herald.dead_letters");
      await publish("refunds.eu", 5);
      await publish("early", 0);
      const groups = () =>
        db.query(`select name, channels, active, lag, missed, dead_letters, acknowledged_at
        from herald.group_status order by name`);
      const before = { letters: await letters(), groups: await groups() };

      await upgrade();

      expect({ letters: await letters(), groups: await groups() }).toMatchObject(before);
      for (const group of Object.keys(handled)) await join(present, group);
      await expect.poll(() => handled.failing.toSorted()).toEqual([1, 2, 3, 5]);
      await db.query("select herald.retry_dead_letters('failing')");
      await expect.poll(letters).toEqual([]);
      await publish("orders", 6);
      await expect
        .poll(() => ({ ...handled, failing: handled.failing.toSorted() }))
        .toEqual({
          behind: [1, 2, 3, 4, 5, 6],
          failing: [1, 2, 3, 4, 5, 6],
          pruned: ["gap:2", 0],
          unordered: [2, 3, 4, 1, 5, 6],
        });
    });
  });
});
