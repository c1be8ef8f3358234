// A durable driver in memory, for tests inside workerd, where there is no Postgres.
import { parseCursor } from "../../src/core/cursor.ts";
import { TopicMap } from "../../src/core/topics.ts";

function toMap(topics) {
  const map = new TopicMap();
  for (const topic of topics) map.set(topic, true);
  return map;
}

export function memoryLog() {
  const messages = [];
  const connections = new Set();
  const cursorAt = (seq) => `log.${seq}.check${seq}`;
  const log = {
    cursors: true,
    patterns: true,
    durable: true,
    /** Cursors before this position have expired. */
    pruned: 0,
    /** Each read waits for this first. */
    beforeRead: async () => {},
    /** Goes back to when it had `count` messages. */
    restore: (count) => void messages.splice(count),
    async notify(channel, payload) {
      const entry = { type: "message", channel, payload, cursor: cursorAt(messages.length + 1) };
      messages.push(entry);
      for (const { sink, topics } of connections) {
        if (topics.match(channel).length) sink.deliver({ ...entry });
        else if (topics.size) sink.advance(entry.cursor);
      }
    },
    async connect(sink) {
      const connection = { sink, topics: toMap([]) };
      connections.add(connection);
      return {
        async listen(topics) {
          for (const topic of topics) connection.topics.set(topic, true);
          sink.advance(cursorAt(messages.length));
        },
        async unlisten(topics) {
          for (const topic of topics) connection.topics.delete(topic);
        },
        async read(topics, after, limit, until) {
          await log.beforeRead();
          const placeOf = (cursor) => {
            const seq = parseCursor(cursor)?.seq ?? 0;
            return cursor === cursorAt(seq) && seq <= messages.length ? seq : undefined;
          };
          const [asked, end] = [placeOf(after), until ? placeOf(until) : messages.length];
          if (end === undefined || asked > end) return { entries: [], cursor: after, more: true };
          const from = asked === undefined ? end : Math.min(Math.max(asked, log.pruned), end);
          const wanted = toMap(topics);
          const found = messages.slice(from, end).filter(({ channel }) => wanted.match(channel).length);
          const more = found.length > limit;
          const gap =
            from === asked ? [] : [{ type: "gap", reason: "expired", topics, cursor: cursorAt(from) }];
          const cursor = more ? found[limit - 1].cursor : cursorAt(end);
          return { entries: [...gap, ...found.slice(0, limit)], cursor, more };
        },
        ping: async () => {},
        close: async () => void connections.delete(connection),
      };
    },
  };
  return log;
}
