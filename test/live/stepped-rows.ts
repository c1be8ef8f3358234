// Live rows on a stepped driver, for tests that decide when each page and message comes.
import { liveRows } from "../../src/live/live-rows.ts";
import { settle, steppedHerald } from "../support/stepped-driver.ts";

export const row = (id, n = 0) => ({ id, n });
export const page = (rows, end) => ({
  rows: JSON.stringify(rows.map((each) => [{ id: each.id }, each])),
  ...end,
});
export const put = (id, n = 0) => ({ op: "update", key: { id }, new: row(id, n) });
export const remove = (id) => ({ op: "delete", key: { id }, new: null });

export async function rig(options = {}) {
  const stepped = await steppedHerald(options, { cursors: true, durable: true });
  const { herald, step } = stepped;
  let seq = 0;
  let txid = 100;
  const deliver = (payload, continues) =>
    step.sink.deliver({
      type: "message",
      channel: "c",
      payload,
      cursor: `l.${++seq}`,
      id: `${seq}`,
      continues,
    });
  const self = {
    ...stepped,
    deliver,
    fence: (ahead = 0) => ({ fence: `l.${seq + ahead}` }),
    /** Delivers the changes as one transaction, or with `unfinished` as the start of one. */
    async commit(changes, { unfinished = false } = {}) {
      for (const [index, change] of changes.entries()) {
        const continues = unfinished || index < changes.length - 1 || undefined;
        deliver(JSON.stringify({ table: "t", txid: `${txid}`, ...change }), continues);
      }
      await settle();
      return `${unfinished ? txid : txid++}`;
    },
    async begin(options) {
      const opening = liveRows(herald, "c", options);
      opening.catch(() => {});
      const listen = await step.take("listen c");
      step.sink.advance(`l.${seq}`);
      listen.resolve();
      return { opening };
    },
    async open(rows, options) {
      const { opening } = await self.begin(options);
      await step.answer("rows c", page(rows, self.fence()));
      const live = await opening;
      const heard = [];
      live.on("change", (changes) => heard.push(changes.map(({ op, key }) => `${op} ${key.id}`).join()));
      live.on("status", (status) => heard.push(status));
      return Object.assign(live, { heard });
    },
  };
  return self;
}
