// `createTestClient`: the real dispatcher on a gateway in memory, with controls for what a server would do.
import type { Client } from "../client.ts";
import { nextTask } from "../core/async/time.ts";
import { type Channels, ChannelTypes, encode } from "../core/codecs/channel-types.ts";
import { Dispatcher } from "../core/dispatch/dispatcher.ts";
import { closedError, type ErrorCode, HeraldError } from "../core/errors.ts";
import type { GapReason } from "../core/events.ts";
import type { Herald, HeraldOptions } from "../core/herald.ts";
import { checkTopic, type Topic } from "../core/topics.ts";
import { MemoryGateway } from "./memory-gateway.ts";
import type { TestMember } from "./memory-rooms.ts";

export type TestClientOptions<Typed extends Channels = Channels> = Pick<
  HeraldOptions<Typed>,
  "channels" | "onError" | "signal" | "slowReader" | "bufferSize" | "gapOnReconnect"
> & {
  /** The `sub` of its own members in rooms. Default: null. */
  readonly sub?: string | undefined;
};

/** Each control resolves once listeners and live rows have seen its effect. Hooks render it on their next frame. */
export interface TestClient<Typed extends Channels = Channels> extends Client<Typed> {
  /**
   * Replaces a channel's rows in one transaction, and gives its id. A channel starts with none. `key` names the key's
   * columns. Default: `id`. With `ordered` they arrive in this order, as from a live query with ORDER BY, and otherwise
   * by key. Fails with `INVALID_OPTION` if a key is missing or repeated.
   */
  setRows(
    channel: string,
    rows: readonly object[],
    options?: { readonly key?: string | readonly string[]; readonly ordered?: boolean },
  ): Promise<string>;
  /** Sends a message, as your server would. */
  publish(channel: string, data?: unknown): Promise<void>;
  /** Replaces the other members of a room. Every channel is a room, in which the client's own member has the id `self`. */
  setMembers(room: string, members: readonly TestMember[]): Promise<void>;
  /** Sends the client a signal from the member whose id is `from`. */
  sendSignal(room: string, from: string, data: unknown): Promise<void>;
  /** The signals that the client has sent in a room. */
  sentSignals(room: string): unknown[];
  /** Gives a gap to the listeners of a channel, or with none to all. Live rows load again. Default reason: `expired`. */
  gap(channel?: string, reason?: GapReason): Promise<void>;
  /** Ends the subscriptions to exactly this topic and its room, and fails new ones. Default code: `FORBIDDEN`. */
  refuse(topic: Topic, code?: ErrorCode): Promise<void>;
  /** Undoes `refuse`, as a new token would, so refused hooks try again. */
  allow(topic: Topic): Promise<void>;
  /** Goes offline until `reconnect`, which then delivers what happened meanwhile. */
  disconnect(): Promise<void>;
  reconnect(): Promise<void>;
}

/** A client that needs no server. Pass it to `HeraldProvider`, a hook or `liveRows`, and close it when the test ends. */
export function createTestClient<Typed extends Channels = Record<never, never>>(
  options: TestClientOptions<Typed> = {},
): TestClient<Typed> {
  const gateway = new MemoryGateway();
  gateway.rooms.sub = options.sub ?? null;
  // Only `reconnect` retries, so that no test depends on a timer.
  const dispatcher = new Dispatcher(gateway, { ...options, lazy: true, retryDelayMs: () => Infinity });
  const types = new ChannelTypes(options.channels ?? {}, dispatcher.report);
  const tokenListeners = new Set<() => void>();
  let isClosed = false;
  dispatcher.on("status", ({ state }) => {
    isClosed ||= state === "closed";
  });
  const started = dispatcher.start().then(nextTask);

  /** Nothing here waits for a network. A load takes the longest: one task to start, and one to pass its fence. */
  async function control<Result>(
    topic: Topic | undefined,
    act: () => Result | Promise<Result>,
  ): Promise<Result> {
    if (topic !== undefined) checkTopic(topic);
    await started;
    if (isClosed) throw closedError();
    const result = await act();
    await nextTask();
    await nextTask();
    return result;
  }

  function changeToken(): void {
    for (const listener of [...tokenListeners]) (async () => listener())().catch(dispatcher.report);
  }

  const controls: Omit<TestClient<Typed>, keyof Herald> = {
    setRows: (channel, rows, { key = "id", ordered } = {}) =>
      control(channel, () => gateway.setRows(channel, rows, [key].flat(), ordered)),
    setMembers: (room, members) => control(room, () => gateway.rooms.setOthers(room, members)),
    sendSignal: (room, from, data) => control(room, () => gateway.rooms.signal(room, from, data)),
    sentSignals: (room) => gateway.rooms.sentIn(room),
    publish: (channel, data) =>
      control(channel, () => {
        const payload = encode(types, channel, data);
        const send = (text: string): void => gateway.publish(channel, [text]);
        return typeof payload === "string" ? send(payload) : payload.then(send);
      }),
    gap: (channel, reason = "expired") =>
      control(channel, () =>
        gateway.append({ type: "gap", reason, topics: channel ? [channel] : undefined }),
      ),
    refuse: (topic, code = "FORBIDDEN") =>
      control(topic, () =>
        gateway.setRefusal(topic, new HeraldError(code, "The test has refused this channel.")),
      ),
    allow: (topic) =>
      control(topic, () => {
        gateway.setRefusal(topic, undefined);
        changeToken();
      }),
    disconnect: () =>
      control(undefined, () => {
        gateway.isDown = true;
        gateway.drop();
      }),
    reconnect: () =>
      control(undefined, () => {
        gateway.isDown = false;
        dispatcher.wake();
      }),
    refreshToken: () => control(undefined, changeToken),
    onTokenChange(listener) {
      tokenListeners.add(listener);
      return () => void tokenListeners.delete(listener);
    },
  };
  return Object.assign(dispatcher as Dispatcher & Herald<Typed>, controls);
}
