// A load process: clients that have a channel each, and that come back for the message that they missed.
import { WebSocket } from "ws";
import { connect } from "../../src/client.ts";
import { serve } from "../part.ts";

const OPENING_AT_ONCE = 250;

interface Member {
  readonly channel: string;
  cursor?: string | undefined;
  /** Resolves with its next message's number. */
  heard?: Promise<unknown>;
  close?(): Promise<void>;
}

let members: Member[] = [];

async function join(url: string, member: Member): Promise<void> {
  const client = await connect(url, { WebSocket, onError() {} });
  const { promise, resolve } = Promise.withResolvers<unknown>();
  member.heard = promise;
  member.close = () => client.close();
  await client.listen(
    member.channel,
    (event) => {
      if (event.type === "message") member.cursor = event.cursor;
      resolve(event.type === "gap" ? "a gap" : event.data);
    },
    member.cursor ? { since: member.cursor } : {},
  );
}

async function inLanes(step: (member: Member) => Promise<void>): Promise<void> {
  const left = [...members];
  const lane = async (): Promise<void> => {
    // Clients come back in no order.
    while (left.length) await step(left.splice(Math.floor(Math.random() * left.length), 1)[0] as Member);
  };
  await Promise.all(Array.from({ length: OPENING_AT_ONCE }, lane));
}

const functions = {
  /** Resolves once each has subscribed to its channel. */
  async arrive(url: string, count: number): Promise<void> {
    members = Array.from({ length: count }, (_, index) => ({ channel: `own.${index + 1}` }));
    await inLanes((member) => join(url, member));
  },

  /** Resolves once each has had `message` as the next on its channel. */
  async hear(message: number): Promise<void> {
    for (const { channel, heard } of members)
      if ((await heard) !== message) throw new Error(`${channel} got ${await heard} in place of ${message}.`);
  },

  leave: (): Promise<void> => inLanes(async ({ close }) => close?.()),

  /** Each resumes from its own cursor, as a client does once its backoff is over. */
  comeBack: (url: string): Promise<void> => inLanes((member) => join(url, member)),
};

export type Returners = typeof functions;
serve(functions);
