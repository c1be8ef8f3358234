// Assembles the whole system on loopback, with a fault proxy on every link.
import postgres from "postgres";
import { freePort } from "../../dev/ports.ts";
import { type FaultProxy, startProxy } from "../../dev/proxy.ts";
import { buildRelease, CHECKOUT } from "../../scripts/releases/release.ts";
import type { Client } from "../../src/client.ts";
import { messageOf } from "../../src/core/errors.ts";
import type { SlowReader } from "../../src/index.ts";
import { BANK_CHANNELS, Bank } from "./bank.ts";
import type { Denial } from "./checker.ts";
import { load } from "./code.ts";
import { Database } from "./database.ts";
import { type Edge, startEdge } from "./edge.ts";
import { EventReader } from "./event-reader.ts";
import { Group } from "./group.ts";
import type { Journal } from "./journal.ts";
import { BareSocket, type Habits, type Listenable, type Listener, Subscriber } from "./listeners.ts";
import { Membership, RULE } from "./memberships.ts";
import { Party, ROOM } from "./party.ts";
import { type Main, Program } from "./program.ts";
import { TIMING } from "./timing.ts";
import { SECRET, Tokens } from "./tokens.ts";
import { CHANNELS, type Mode, PUBLIC_CHANNELS, Writers } from "./writers.ts";

/** Stalls and bursts fill it. Catching up reads half of it a page, so a smaller one would never overtake the writers. */
const SMALL_BUFFER = 64;
/** Shorter than the longer outages, so that clients come back both inside the window and outside it. */
const WINDOW_MS = 1500;

/** A step of a fault waits this long for the system at most, since another fault may be holding that up. */
const STEP_PATIENCE_MS = 700;
/** Longer than any step takes on a busy machine. */
const UNHURRIED_MS = 60_000;

export interface Layout {
  readonly mode: Mode;
  /** The Hubs listen to Postgres themselves, and there are no bridges. */
  readonly direct?: boolean | undefined;
  /** Default: 3. */
  readonly cells?: number | undefined;
  /** A released commit to run in place of the present code. It gets one cell, and no Node gateway, SSE, rows or rules. */
  readonly release?: string | undefined;
  /**
   * For a run with one kind of fault. No step of a fault is cut short and nothing leaves a window, so that the fault
   * does the same however slow the machine is.
   */
  readonly unhurried?: boolean | undefined;
}

export type Link =
  | `${"writers" | "node" | "group" | "bridge" | "hub" | "server"}-postgres`
  | `${"bridge" | "client"}-edge`
  | "client-server"
  | "hub-gateway";

export interface SignedInClient {
  readonly name: string;
  readonly client: Client;
  readonly tokens: Tokens;
  readonly proxy: FaultProxy;
}

export class System {
  readonly layout: Layout;
  readonly database: Database;
  readonly bridges: Program[] = [];
  /** The proxies of each kind of link. Those of the bridges and the group are in the order of their members. */
  readonly links = new Map<Link, FaultProxy[]>();
  /** The first is in Node and hears every channel. */
  readonly listeners: Listener[] = [];
  /** Those that can leave and come back with `since`. */
  readonly resumers: Subscriber[] = [];
  /** Those that leave and listen afresh. */
  readonly visitors: Subscriber[] = [];
  readonly clients: SignedInClient[] = [];
  /** Those of the clients whose rights come from a rule. */
  readonly memberships: Membership[] = [];
  writers!: Writers;
  edge!: Edge;
  /** The gateway in Node. */
  server: Program | undefined;
  group: Group | undefined;
  bank: Bank | undefined;
  readonly party = new Party();
  readonly #codeDir: string;
  readonly #durable: boolean;
  readonly #stack: AsyncDisposableStack;
  readonly #journal: Journal;

  private constructor(
    layout: Layout,
    codeDir: string,
    database: Database,
    stack: AsyncDisposableStack,
    journal: Journal,
  ) {
    this.layout = layout;
    this.database = database;
    this.#codeDir = codeDir;
    this.#durable = layout.mode === "durable";
    this.#stack = stack;
    this.#journal = journal;
  }

  /** Whatever it starts goes on `stack`, to be stopped with it. The listeners are not open yet. */
  static async assemble(layout: Layout, stack: AsyncDisposableStack, journal: Journal): Promise<System> {
    const codeDir = layout.release ? (await buildRelease(layout.release)).dir : CHECKOUT;
    const system = new System(layout, codeDir, await Database.start(stack), stack, journal);
    await system.#startWriters();
    await system.#startNodeListeners();
    await system.#startEdge();
    if (!layout.release) await system.#startServer();
    for (const listener of system.listeners) stack.defer(() => listener.close());
    return system;
  }

  get stepPatienceMs(): number {
    return this.layout.unhurried ? UNHURRIED_MS : STEP_PATIENCE_MS;
  }

  #link(link: Link, proxy: FaultProxy): FaultProxy {
    this.links.set(link, [...(this.links.get(link) ?? []), proxy]);
    return proxy;
  }

  async #toPostgres(link: Link): Promise<string> {
    return this.#link(link, await this.database.proxy()).url;
  }

  async #through(link: Link, url: string): Promise<FaultProxy> {
    const proxy = await startProxy(url);
    this.#stack.defer(proxy.close);
    return this.#link(link, proxy);
  }

  #run(name: string, main: Main, settings: object): Program {
    const program = new Program(
      name,
      main,
      { ...TIMING, durable: this.#durable, ...settings },
      this.#journal,
    );
    this.#stack.defer(() => program.stop("SIGKILL"));
    program.start();
    return program;
  }

  #optionsFor(name: string) {
    const onError = (error: unknown): void => this.#journal.note(name, `error: ${messageOf(error)}`);
    return { ...TIMING, lazy: true, onError };
  }

  async #startWriters(): Promise<void> {
    await (await load(this.#codeDir, "index")).install(this.database.cluster.url);
    this.writers = new Writers(await this.#toPostgres("writers-postgres"), this.layout.mode, this.database);
    this.#stack.defer(() => this.writers.stop());
    await this.writers.prepare();
    if (this.layout.release) return;
    await this.database.query(RULE);
    if (this.#durable) this.bank = new Bank(this.database, this.#journal);
    await this.bank?.prepare();
  }

  async #startNodeListeners(): Promise<void> {
    const { connect, consume } = await load(this.#codeDir, "index");
    const { postgresDriver } = await load(this.#codeDir, "postgres");
    const sql = postgres(await this.#toPostgres("node-postgres"), { onnotice: () => {} });
    this.#stack.defer(() => sql.end({ timeout: 1 }));
    const durable = this.#durable;
    for (const [place, target] of [await this.#toPostgres("node-postgres"), postgresDriver(sql)].entries()) {
      const name = `node ${place}`;
      const herald = await connect(target, { ...this.#optionsFor(name), durable });
      this.#own(name, herald);
      this.#addSubscribers(name, herald, durable);
    }
    if (!durable) return;
    const urls = [await this.#toPostgres("group-postgres"), await this.#toPostgres("group-postgres")];
    this.group = new Group(consume, urls, this.#journal);
    this.listeners.push(this.group);
  }

  async #startEdge(): Promise<void> {
    const { direct, cells = 3 } = this.layout;
    const vars = {
      HERALD_BRIDGE_SECRET: SECRET,
      HERALD_JWT_SECRET: SECRET,
      HERALD_PUBLIC_CHANNELS: PUBLIC_CHANNELS.join(),
      HERALD_ROOMS: ROOM,
      HERALD_CELLS: String(cells),
      HERALD_REGIONS: "weur,apac",
      HERALD_SHARDS: "2",
      HERALD_WINDOW_MS: String(this.layout.unhurried ? UNHURRIED_MS : WINDOW_MS),
      // About the pause between two writes, so that Gateways park and are woken all the time.
      HERALD_PARK_AFTER_MS: "30",
      HERALD_DATABASE_URL: direct ? await this.#toPostgres("hub-postgres") : "",
      HERALD_DURABLE: String(this.#durable),
    };
    this.edge = await startEdge(this.#codeDir, vars, this.#stack, this.#journal);
    this.#link("hub-gateway", this.edge.betweenObjects);
    const { url, wsUrl } = this.edge.worker;
    for (const name of direct ? [] : ["bridge 0", "bridge 1"]) {
      const settings = {
        codeDir: this.#codeDir,
        database: await this.#toPostgres("bridge-postgres"),
        edge: (await this.#through("bridge-edge", url)).url,
        secret: SECRET,
        channels: this.#durable ? `chaos.*,${BANK_CHANNELS}` : CHANNELS.join(),
      };
      this.bridges.push(this.#run(name, "bridge-main.ts", settings));
    }
    for (const [place, region] of ["weur", "weur", "apac"].entries()) {
      await this.#addClient(`edge client ${place}`, "client-edge", `${wsUrl}?region=${region}`);
    }
    if (!this.layout.release) await this.#addMember("edge member", "client-edge", `${wsUrl}?region=weur`);
    await this.#addBareSocket("bare edge socket", "client-edge", wsUrl);
    if (!this.layout.release) await this.#addEventReader("edge events", "client-edge", `${url}/events`);
  }

  async #startServer(): Promise<void> {
    const port = await freePort();
    this.server = this.#run("server", "gateway-main.ts", {
      database: await this.#toPostgres("server-postgres"),
      port,
      publicChannels: PUBLIC_CHANNELS,
      rooms: ROOM,
      jwtSecret: SECRET,
      windowMs: WINDOW_MS,
    });
    const wsUrl = `ws://127.0.0.1:${port}/ws`;
    await this.#addClient("server client 0", "client-server", wsUrl);
    await this.#addMember("server member", "client-server", wsUrl);
    await this.#addBareSocket("bare server socket", "client-server", wsUrl);
    await this.#addEventReader("server events", "client-server", `http://127.0.0.1:${port}/events`);
  }

  async #addEventReader(name: string, link: Link, url: string): Promise<void> {
    const proxy = await this.#through(link, url);
    this.listeners.push(new EventReader(name, proxy.url, PUBLIC_CHANNELS, this.#journal));
  }

  async #addBareSocket(name: string, link: Link, url: string): Promise<void> {
    const proxy = await this.#through(link, url);
    this.listeners.push(new BareSocket(name, proxy.url, PUBLIC_CHANNELS, this.#journal));
  }

  async #signIn(name: string, link: Link, url: string, claims: object): Promise<SignedInClient> {
    const { connect } = await load(this.#codeDir, "client");
    const proxy = await this.#through(link, url);
    const tokens = new Tokens(claims);
    const client = await connect(proxy.url, { ...this.#optionsFor(name), token: tokens.next });
    this.#own(name, client);
    this.clients.push({ name, client, tokens, proxy });
    return { name, client, tokens, proxy };
  }

  /** A client whose token grants it every channel. */
  async #addClient(name: string, link: Link, url: string): Promise<void> {
    const { client, tokens } = await this.#signIn(name, link, url, {
      channels: ["chaos.*", ...BANK_CHANNELS],
    });
    this.#addSubscribers(name, client, true, tokens.denials);
    if (this.bank) this.party.invite(`${name}, guest`, client, this.#journal);
  }

  /** A client whose token grants nothing, so that the rule decides. */
  async #addMember(name: string, link: Link, url: string): Promise<void> {
    const { client, tokens } = await this.#signIn(name, link, url, { sub: name });
    const membership = new Membership(name, this.database, tokens.denials);
    await membership.grant();
    this.memberships.push(membership);
    const habits = { denials: tokens.denials, mayBeRefused: membership.mayBeRefused };
    this.listeners.push(new Subscriber(name, client, habits, this.#journal));
  }

  #own(name: string, herald: Listenable): void {
    this.#stack.defer(() => herald.close());
    herald.on("status", (status) => {
      this.#journal.note(name, JSON.stringify(status, ["state", "source", "error", "message"]));
    });
  }

  #addSubscribers(name: string, herald: Listenable, hasCursors: boolean, denials: Denial[] = []): void {
    this.bank?.addViewer(name, herald);
    const add = (role: string, habits: Habits): Subscriber => {
      const subscriber = new Subscriber(`${name}, ${role}`, herald, { ...habits, denials }, this.#journal);
      this.listeners.push(subscriber);
      return subscriber;
    };
    // The first dispatcher hears every channel. On the others, only the visitor makes `chaos.d` wanted.
    const channels = this.listeners.length === 0 ? CHANNELS : CHANNELS.slice(0, 3);
    add("steady", { channels });
    if (this.#durable && name.endsWith("0")) this.resumers.push(add("pattern", { pattern: true }));
    if (hasCursors) this.resumers.push(add("resuming", { channels: CHANNELS.slice(1, 3) }));
    this.visitors.push(add("visiting", { channels: CHANNELS.slice(2) }));
    const strategies: SlowReader[] = this.#durable ? ["catch-up"] : ["neglect", "drop-oldest"];
    for (const slowReader of strategies)
      add(slowReader, { channels, options: { slowReader, bufferSize: SMALL_BUFFER } });
  }
}
