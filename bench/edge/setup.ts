// One system with its clients attached, and the loads that a writer can put on it.
import { execFileSync } from "node:child_process";
import { availableParallelism } from "node:os";
import { setTimeout as sleep } from "node:timers/promises";
import pg from "pg";
import { clockMs } from "../harness.ts";
import { type Part, startPart } from "../part.ts";
import type { Audience } from "./audience.ts";
import { delayAt } from "./delays.ts";
import { SYSTEMS, type System, type SystemName } from "./systems.ts";

/** Real clients have a machine each, so their work is spread over the cores that there are. */
const LOAD_PROCESSES = Math.min(availableParallelism(), 4);

/** About 110 bytes. */
const payloadOf = (id: number, sentAt: number): string =>
  JSON.stringify({
    id,
    sentAt: Number(sentAt.toFixed(2)),
    item: "Sencha, loose leaf",
    quantity: 2,
    status: "paid",
    customer: "shop-1042",
  });

const residentBytes = (pid: number | undefined): number =>
  pid ? 1024 * Number(execFileSync("ps", ["-o", "rss=", "-p", `${pid}`], { encoding: "utf8" })) : 0;

let setups = 0;

export class Setup {
  readonly sockets: number;
  /** What the Worker's process, or a Node server's heap and buffers, grew by while the clients joined. */
  joinedBytes = 0;
  readonly #channel = `orders_${++setups}`;
  readonly #writer: pg.Client;
  readonly #audiences: Part<Audience>[] = [];
  #system: System | undefined;
  #sent = 0;

  private constructor(databaseUrl: string, sockets: number) {
    // A failed set-up stops the database, and that must not hide the first error. Queries still reject.
    this.#writer = new pg.Client(databaseUrl).on("error", () => {});
    this.sockets = sockets;
  }

  /** Resolves once every client has joined, and the whole path has been warmed up. */
  static async open(name: SystemName, databaseUrl: string, sockets: number): Promise<Setup> {
    const setup = new Setup(databaseUrl, sockets);
    await setup.#writer.connect();
    setup.#system = await SYSTEMS[name](databaseUrl, setup.#channel);
    const { url, worker, heldBytes = async () => residentBytes(worker?.pid) } = setup.#system;
    const before = await heldBytes();
    const processes = Math.min(LOAD_PROCESSES, sockets);
    while (setup.#audiences.length < processes) {
      setup.#audiences.push(startPart<Audience>(new URL("audience.ts", import.meta.url)));
    }
    await Promise.all(
      setup.#audiences.map((audience, index) =>
        audience.join(name, url, setup.#channel, Math.floor((sockets + index) / processes)),
      ),
    );
    setup.joinedBytes = (await heldBytes()) - before;
    await setup.burst(30);
    return setup;
  }

  /** Commits `messages` in one transaction. Gives the milliseconds until every client has read them all. */
  async burst(messages: number): Promise<number> {
    const start = clockMs();
    await this.#send(Array(messages).fill(start));
    return Math.max(...(await this.#received()).map(({ lastAt }) => lastAt)) - start;
  }

  /**
   * Commits `perSecond` messages a second, evenly, and gives the delay that `share` of the deliveries stayed
   * within. A delay counts from when its message was due, so a writer that is held up hides nothing.
   */
  async steady(perSecond: number, durationMs: number, share: number): Promise<number> {
    const start = clockMs();
    const dueAt = (index: number): number => start + (index * 1000) / perSecond;
    const total = Math.ceil((perSecond * durationMs) / 1000);
    for (let index = 0; index < total; ) {
      const times: number[] = [];
      while (index < total && dueAt(index) <= clockMs()) times.push(dueAt(index++));
      await (times.length ? this.#send(times) : sleep(Math.max(0, dueAt(index) - clockMs())));
    }
    return this.#delay(share);
  }

  /** Commits messages one at a time, with a pause after each. Gives their median delay. */
  async trickle(messages: number, pauseMs: number): Promise<number> {
    for (let left = messages; left; left--) {
      await this.#send([clockMs()]);
      await sleep(pauseMs);
    }
    return this.#delay(0.5);
  }

  /** Commits one message after a silence. Gives its delay, and how many of the Worker's objects it woke from hibernation. */
  async afterSilence(silenceMs: number): Promise<{ delayMs: number; woken: number }> {
    const constructed = (): number => this.#system?.worker?.output.split("constructed").length ?? 0;
    await sleep(silenceMs);
    const before = constructed();
    return { delayMs: await this.trickle(1, 100), woken: constructed() - before };
  }

  async close(): Promise<void> {
    await this.#system?.stop();
    await Promise.all([this.#writer.end(), ...this.#audiences.map((audience) => audience.stop())]);
  }

  async #send(times: number[]): Promise<void> {
    await this.#writer.query({
      name: "send",
      text: "select pg_notify($1, payload) from unnest($2::text[]) as payload",
      values: [this.#channel, times.map((time) => payloadOf(this.#sent++, time))],
    });
  }

  #received(): Promise<{ lastAt: number; delays: Uint32Array }[]> {
    return Promise.all(this.#audiences.map((audience) => audience.received(this.#sent)));
  }

  async #delay(share: number): Promise<number> {
    return delayAt(
      share,
      (await this.#received()).map(({ delays }) => delays),
    );
  }
}
