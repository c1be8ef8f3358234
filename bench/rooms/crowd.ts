// A crowd that joins one room. Its clients speak the protocol and only collect the members' ids, because a thousand
// whole clients in one process would measure that process.
import { once } from "node:events";
import { WebSocket } from "ws";
import { serve } from "../part.ts";

export type Crowd = {
  /** Resolves once each of `count` new clients has joined, and knows of all the others. */
  join(url: string, room: string, count: number): Promise<void>;
  leave(): Promise<void>;
};

const ID_CHARS = 21;

const leavers: (() => Promise<void>)[] = [];

function join(url: string, room: string, count: number, place: number): Promise<void> {
  const socket = new WebSocket(`${url}/ws?packed=1`);
  const send = (frame: object): void => socket.send(JSON.stringify(frame));
  const channel = `herald.room.${room}`;
  const known = new Set<string>();
  const { promise, resolve, reject } = Promise.withResolvers<void>();
  const collect = (text: string, mark: string): void => {
    for (let at = text.indexOf(mark); at >= 0; at = text.indexOf(mark, at + mark.length))
      known.add(text.slice(at + mark.length, at + mark.length + ID_CHARS));
    if (known.size === count) resolve();
  };
  socket.on("open", () => send({ type: "subscribe", topics: [channel] })).on("error", reject);
  socket.on("message", (data) => {
    const text = String(data);
    if (text.startsWith('{"type":"events"')) return collect(text, '"new":{"id":"');
    const frame = JSON.parse(text);
    if (frame.type === "subscribed") send({ type: "rows", channel });
    else if (frame.type === "rows") {
      collect(frame.rows, '[{"id":"');
      const state = { name: `User ${place}` };
      send({ type: "join", room, key: crypto.randomUUID(), turn: 1, state });
    } else if (frame.type !== "joined") reject(new Error(text));
  });
  leavers.push(async () => {
    socket.terminate();
    await once(socket, "close");
  });
  return promise;
}

const functions: Crowd = {
  async join(url, room, count) {
    await Promise.all(Array.from({ length: count }, (_, place) => join(url, room, count, place)));
  },
  async leave() {
    await Promise.all(leavers.splice(0).map((leave) => leave()));
  },
};

serve(functions);
