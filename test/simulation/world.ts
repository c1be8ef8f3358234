// Assembles one seed's system: Postgres, the hosts and the readers, each in a process on a machine of its own.
import { connect as connectClient } from "../../src/client.ts";
import { connect } from "../../src/index.ts";
import { EventReader } from "../chaos/event-reader.ts";
import { Guest } from "../chaos/guests.ts";
import type { Journal } from "../chaos/journal.ts";
import { type Habits, type Listenable, type Recorder, Subscriber } from "../chaos/listeners.ts";
import { CHANNELS, PRIVATE_CHANNELS, PUBLIC_CHANNELS } from "../chaos/writers.ts";
import { type Closable, EDGE_HOST, startNodeBridge, startNodeGateway, Worker } from "./hosts.ts";
import type { Plan } from "./plan.ts";
import { ITEMS_CHANNEL, QUERY_CHANNELS, type RowsChannel, VAULT_CHANNEL } from "./postgres/application.ts";
import { Database } from "./postgres/database.ts";
import { PostgresServer, postgresDriver } from "./postgres/server.ts";
import { ConsumerGroup, Viewer } from "./readers.ts";
import { START_MS } from "./runtime/globals.ts";
import { sendRequest } from "./runtime/http.ts";
import { running } from "./runtime/running.ts";
import { type Machine, Process } from "./runtime/scheduler.ts";
import { WebSocket } from "./runtime/ws.ts";
import { Writer } from "./writer.ts";

/** A program that a fault can stop, and that is then started again. */
export class Service {
  process!: Process;
  program: Closable | undefined;
  readonly #machine: Machine;
  readonly #main: () => Promise<Closable>;

  constructor(machine: Machine, main: () => Promise<Closable>) {
    this.#machine = machine;
    this.#main = main;
    this.start();
  }

  start(): void {
    this.process = new Process(this.#machine);
    this.program = undefined;
    running.scheduler.enter(this.process, async () => {
      this.program = await this.#main();
    });
  }
}

/** A reader that can leave and come back. Both run in its `process`. */
export interface Visitor {
  readonly name: string;
  readonly process: Process;
  isAway?: boolean;
  leave(): unknown;
  comeBack(): unknown;
}

/** Where every client connects. Each connection goes to any one of the hosts. */
const BALANCER = "balancer";

export class World {
  readonly plan: Plan;
  readonly machines: Machine[] = [];
  readonly postgres: PostgresServer;
  readonly writer: Writer;
  readonly worker: Worker | undefined;
  readonly group: ConsumerGroup | undefined;
  readonly services: Service[] = [];
  readonly listeners: Recorder[] = [];
  readonly subscribers: { readonly process: Process; readonly subscriber: Subscriber }[] = [];
  readonly viewers: Viewer[] = [];
  readonly visitors: Visitor[] = [];
  readonly guests: { readonly process: Process; readonly guest: Guest; readonly rest: AbortController }[] =
    [];
  readonly #journal: Journal;
  readonly #hosts: string[] = [];
  /** How many readers' processes have yet to make their readers. */
  #starting = 0;

  constructor(plan: Plan, journal: Journal) {
    this.plan = plan;
    this.#journal = journal;
    running.fetch = (request) => this.#route(request);
    const machine = this.#addMachine("postgres");
    const database = new Database(() => START_MS + performance.now() + machine.clockOffsetMs, plan);
    this.postgres = new PostgresServer(machine, database);
    this.writer = new Writer(database, plan.mode);
    this.worker = plan.bridges ? new Worker(plan, (name) => this.#addMachine(name)) : undefined;
    const group = plan.groupMembers ? new ConsumerGroup(journal) : undefined;
    this.group = group;
    if (group) this.listeners.push(group);

    const names = (kind: string, length: number) => Array.from({ length }, (_, place) => `${kind}${place}`);
    this.#hosts = [...names("server", plan.nodeGateways), ...(plan.bridges ? [EDGE_HOST] : [])];
    for (const name of names("server", plan.nodeGateways))
      this.#addService(name, () => startNodeGateway(plan));
    for (const name of names("bridge", plan.bridges)) this.#addService(name, () => startNodeBridge(plan));
    for (const name of names("member", plan.groupMembers))
      this.#addService(name, () => (group as ConsumerGroup).startMember(plan));
    for (const name of names("browser", plan.browsers)) this.#addReaders(name, () => this.#openBrowser(name));
    for (const name of names("events", plan.eventReaders))
      this.#addReaders(name, () => this.#openEventReader(name));
    for (const name of names("guest", plan.guests)) this.#addReaders(name, () => this.#openGuest(name));
    if (plan.hasNodeListener) this.#addReaders("node", () => this.#openNodeListener("node"));
  }

  /** Whether every reader is listening, and so is owed whatever is committed from now on. */
  get isUp(): boolean {
    return !this.#starting && this.listeners.every(({ recordings }) => recordings.length > 0);
  }

  #addMachine(name: string): Machine {
    const machine = { name, clockOffsetMs: 0 };
    this.machines.push(machine);
    return machine;
  }

  #addService(name: string, main: () => Promise<Closable>): void {
    this.services.push(new Service(this.#addMachine(name), main));
  }

  #addReaders(name: string, main: () => unknown): void {
    this.#starting++;
    running.scheduler.enter(new Process(this.#addMachine(name)), async () => {
      await main();
      this.#starting--;
    });
  }

  #route(request: Request): Promise<Response> {
    const host = request.url.includes(`//${BALANCER}/`)
      ? running.scheduler.random.pick(this.#hosts)
      : EDGE_HOST;
    return host === EDGE_HOST ? (this.worker as Worker).fetch(request) : sendRequest(host, request);
  }

  async #openNodeListener(name: string): Promise<void> {
    const { mode, timing } = this.plan;
    const durable = mode === "durable";
    const herald = await connect(postgresDriver(), { ...timing, durable, lazy: true, onError: running.log });
    this.#read(name, herald, CHANNELS, durable);
  }

  async #openBrowser(name: string): Promise<void> {
    const { random } = running.scheduler;
    const isSignedIn = name === "browser0";
    const journal = this.#journal;
    const client = await connectClient(`ws://${BALANCER}/ws?region=${random.pick(this.plan.regions)}`, {
      ...this.plan.timing,
      lazy: true,
      onError: running.log,
      token: isSignedIn ? "signed in" : undefined,
      WebSocket: class extends WebSocket {
        constructor(url: string) {
          super(url);
          this.on("message", (text: string) => {
            const leaked =
              !isSignedIn && [VAULT_CHANNEL, ...PRIVATE_CHANNELS].find((each) => text.includes(each));
            if (leaked) journal.fail(name, `leak: with no token, it is told of ${leaked} in ${text}`);
          });
        }
      },
    });
    this.#read(name, client, isSignedIn ? CHANNELS : PUBLIC_CHANNELS, true);
  }

  async #openGuest(name: string): Promise<void> {
    const { random, current: process } = running.scheduler;
    const { regions, timing, paceMs } = this.plan;
    const options = { ...timing, lazy: true, onError: running.log, token: "signed in", WebSocket };
    const client = await connectClient(`ws://${BALANCER}/ws?region=${random.pick(regions)}`, options);
    const guest = new Guest(name, client, this.#journal);
    const rest = new AbortController();
    this.guests.push({ process, guest, rest });
    this.visitors.push({ name, process, leave: () => guest.close(), comeBack: () => guest.open() });
    void guest.open();
    void guest.keepBusy(() => random.duration(20, 5 * paceMs), rest.signal);
  }

  #openEventReader(name: string): void {
    const reader = new EventReader(name, `http://${BALANCER}/events`, PUBLIC_CHANNELS, this.#journal);
    this.listeners.push(reader);
    const process = running.scheduler.current;
    this.visitors.push({ name, process, leave: () => reader.close(), comeBack: () => reader.open() });
    void reader.open();
  }

  /** Gives a dispatcher a few subscriptions of different habits and, if it may have one, a copy of the table. */
  #read(name: string, herald: Listenable, allowed: readonly string[], hasCursors: boolean): void {
    const { random, current: process } = running.scheduler;
    const durable = this.plan.mode === "durable";
    const hearsAll = durable && allowed === CHANNELS;
    herald.on("status", ({ state, ...rest }) => running.log(state, ...Object.values(rest)));
    for (let place = random.between(1, 3); place > 0; place--) {
      const first = random.between(0, allowed.length - 1);
      const habits: Habits =
        hearsAll && random.chance(0.2)
          ? { pattern: true }
          : { channels: allowed.slice(first, first + random.between(1, 2)) };
      const slowReader = durable ? "catch-up" : random.pick(["neglect", "drop-oldest"] as const);
      habits.options = {
        slowReader,
        bufferSize: random.pick([2, 4, 10_000]),

        // With no cursors, the last messages of several channels come in the order of the channels.
        replayLast: hasCursors && random.chance(0.15),
      };
      const subscriber = new Subscriber(`${name}.${place}`, herald, habits, this.#journal);
      // A reader that went back behind a gap would be sent the messages that the gap has counted.
      const cursors = () => subscriber.cursors.slice(subscriber.last?.type === "gap" && !durable ? 1 : 0);
      const since = () => (hasCursors && random.chance(0.8) ? random.pick(cursors()) : undefined);
      this.listeners.push(subscriber);
      this.subscribers.push({ process, subscriber });
      const comeBack = () => subscriber.open(since());
      this.visitors.push({ name: subscriber.name, process, leave: () => subscriber.close(), comeBack });
      void subscriber.open();
    }
    // A topic that another subscription holds is resumed with no new listen, which would bring the stream up to date.
    if (random.chance(0.5)) void herald.listen([...allowed], () => {});
    if (!hearsAll) return;
    if (this.plan.channels.includes(VAULT_CHANNEL)) void herald.listen(VAULT_CHANNEL, () => {});
    for (const channel of [ITEMS_CHANNEL, ...(this.plan.hasQueries ? QUERY_CHANNELS : [])] as const)
      if (random.chance(0.7)) this.#view(`${name}.${channel}`, herald, channel);
  }

  #view(name: string, herald: Listenable, channel: RowsChannel): void {
    const process = running.scheduler.current;
    const viewer = new Viewer(name, herald, channel, this.writer, this.#journal);
    this.viewers.push(viewer);
    this.visitors.push({
      name: viewer.name,
      process,
      leave: () => viewer.close(),
      comeBack: () => viewer.open(),
    });
    void viewer.open();
  }
}
