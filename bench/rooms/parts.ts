// What the servers and the clients of this suite offer, whichever library they run.
import { setTimeout as sleep } from "node:timers/promises";
import { delayAt, noDelays, recordDelay } from "../edge/delays.ts";
import { clockMs } from "../harness.ts";
import { serve } from "../part.ts";

export type RoomServer = {
  /** Gives the address for clients. */
  start(databaseUrl: string): Promise<string>;
  cpuMs(): number;
};

export interface Cursor {
  readonly x: number;
  readonly y: number;
  readonly at: number;
}

export interface Traffic {
  readonly sent: number;
  readonly heard: number;
  readonly medianMs: number;
}

export type RoomClients = {
  /** Each room's members take turns among the servers. */
  join(urls: string[], rooms: number, members: number): Promise<void>;
  /** Every member sends `count` signals, one in each `everyMs`. */
  send(count: number, everyMs: number): Promise<Traffic>;
};

/** Joins one member, and gives the function by which it sends. */
type JoinMember = (
  url: string,
  room: string,
  hear: (cursor: Cursor) => void,
) => Promise<(cursor: Cursor) => void>;

/** How long the last signals are waited for. */
const DRAIN_MS = 60_000;

export function serveRooms(start: RoomServer["start"]): void {
  const cpuMs = (): number => Object.values(process.cpuUsage()).reduce((sum, micros) => sum + micros) / 1000;
  serve({ start, cpuMs } satisfies RoomServer);
}

export function serveClients(joinMember: JoinMember): void {
  const senders: ((cursor: Cursor) => void)[] = [];
  let delays = noDelays();
  let heard = 0;
  let hearersEach = 0;
  const hear = ({ at }: Cursor): void => {
    heard++;
    recordDelay(delays, clockMs() - at);
  };
  const functions: RoomClients = {
    async join(urls, rooms, members) {
      hearersEach = members - 1;
      const joining = Array.from({ length: rooms * members }, (_, place) =>
        joinMember(urls[place % urls.length] as string, `doc.${Math.floor(place / members)}`, hear),
      );
      senders.push(...(await Promise.all(joining)));
    },
    async send(count, everyMs) {
      delays = noDelays();
      heard = 0;
      const startedAt = clockMs();
      const sending = senders.map(async (send) => {
        const offsetMs = Math.random() * everyMs;
        for (let step = 0; step < count; step++) {
          await sleep(Math.max(0, startedAt + offsetMs + step * everyMs - clockMs()));
          send({ x: step, y: step, at: clockMs() });
        }
      });
      await Promise.all(sending);
      const sent = senders.length * count;
      for (const until = clockMs() + DRAIN_MS; heard < sent * hearersEach && clockMs() < until; )
        await sleep(10);
      return { sent, heard, medianMs: delayAt(0.5, [delays]) };
    },
  };
  serve(functions);
}
