// A load process: it holds signed-in clients, which subscribe when told to and check that they get every message.
import { WebSocket } from "ws";
import { connect } from "../../src/client.ts";
import { clockMs } from "../harness.ts";
import { serve } from "../part.ts";

const OPENING_AT_ONCE = 25;

const clients: Awaited<ReturnType<typeof connect>>[] = [];
let subscriptions: { close(): Promise<void> }[] = [];
let lastMessages: Promise<unknown> = Promise.resolve();

const functions = {
  async signIn(url: string, tokens: string[]): Promise<void> {
    const lane = async (): Promise<void> => {
      for (let token = tokens.pop(); token; token = tokens.pop())
        clients.push(await connect(url, { WebSocket, token }));
    };
    await Promise.all(Array.from({ length: OPENING_AT_ONCE }, lane));
  },

  /** Gives the time at which the last client was answered. Each then expects `messages`, numbered from 1. */
  async subscribe(channel: string, messages: number): Promise<number> {
    const ends: Promise<void>[] = [];
    subscriptions = await Promise.all(
      clients.map((client) => {
        const { promise, resolve, reject } = Promise.withResolvers<void>();
        let due = 1;
        ends.push(promise);
        return client.listen(channel, (event) => {
          if (event.type === "gap" || (event.data as { id: number }).id !== due)
            reject(new Error(`A client did not get message ${due} when it was due.`));
          else if (due++ === messages) resolve();
        });
      }),
    );
    const answeredAt = clockMs();
    lastMessages = Promise.all(ends);
    return answeredAt;
  },

  /** Gives the time at which the last client had its last message. Call it before the messages are sent. */
  received: (): Promise<number> => lastMessages.then(clockMs),

  async unsubscribe(): Promise<void> {
    await Promise.all(subscriptions.map((subscription) => subscription.close()));
  },
};

export type Clients = typeof functions;
serve(functions);
