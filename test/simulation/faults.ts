// Every kind of fault in a simulation. Each one heals by itself, and says what it struck.
import { sleep } from "../../src/core/async/time.ts";
import { HIBERNATE_AFTER_MS } from "./hosts.ts";
import { execute } from "./postgres/statements.ts";
import type { DurableObjectHost } from "./runtime/durable-object.ts";
import type { End } from "./runtime/network.ts";
import { running } from "./runtime/running.ts";
import type { Service, World } from "./world.ts";

/** It lasts for `ms`. It gives nothing if it finds nothing to strike. */
export type Fault = (world: World, ms: number) => string | undefined;

/** Strikes one of `targets`, if there is any. */
function strike<Target>(targets: Iterable<Target>, damage: (target: Target) => string): string | undefined {
  const target = running.scheduler.random.pick([...targets]);
  return target === undefined ? undefined : damage(target);
}

const nameOf = ({ process, peer }: End): string => `${process.machine.name} to ${peer.process.machine.name}`;

/** Most broken connections are noticed at once. The others are silent until a heartbeat or TCP gives up. */
const noticeMs = (): number =>
  running.scheduler.random.chance(0.8)
    ? running.network.delayMs()
    : running.scheduler.random.duration(100, 20_000);

function cut(end: End): void {
  end.cut(noticeMs());
  end.peer.cut(noticeMs());
}

const NETWORK_FAULTS: Record<string, Fault> = {
  "cut a connection": () =>
    strike(running.network.ends, (end) => {
      cut(end);
      return nameOf(end);
    }),
  "hold a connection up": (_, ms) =>
    strike(running.network.ends, (end) => {
      end.heldUntil = Math.max(end.heldUntil, performance.now() + ms);
      return nameOf(end);
    }),
  "isolate a machine": ({ machines }, ms) =>
    strike(machines, (machine) => {
      running.network.isolatedUntil.set(machine.name, performance.now() + ms);
      for (const end of running.network.ends) if (end.process.machine === machine) cut(end);
      return machine.name;
    }),
  "step a clock": ({ machines }) =>
    strike(machines, (machine) => `${machine.name}, by ${stepClock(machine)} ms`),
};

function stepClock(machine: { clockOffsetMs: number }): number {
  const { random } = running.scheduler;
  const stepMs = Math.round(random.pick([-1, -1, 1]) * random.duration(10, 20_000));
  machine.clockOffsetMs += stepMs;
  return stepMs;
}

const upServices = ({ services }: World): Service[] =>
  services.filter(({ process, program }) => process.alive && program);

const PROCESS_FAULTS: Record<string, Fault> = {
  "kill a process": (world, ms) =>
    strike(upServices(world), (service) => {
      running.network.kill(service.process, noticeMs());
      setTimeout(() => service.start(), ms);
      return service.process.machine.name;
    }),
  "close a process": (world, ms) =>
    strike(upServices(world), (service) => {
      const { process, program } = service;
      const { scheduler, network } = running;
      service.program = undefined;
      scheduler.enter(process, async () => {
        await program?.close();
        await sleep(ms);
        network.kill(process);
        service.start();
      });
      return process.machine.name;
    }),
  "suspend a process": ({ services, subscribers }, ms) =>
    strike([...services, ...subscribers], ({ process }) => {
      process.suspendedUntil = Math.max(process.suspendedUntil, performance.now() + ms);
      return process.machine.name;
    }),
  "crash Postgres": ({ postgres }, ms) => {
    postgres.crash(noticeMs());
    setTimeout(() => postgres.start(), ms);
    return "postgres";
  },
};

const READER_FAULTS: Record<string, Fault> = {
  "leave and come back": ({ visitors }, ms) =>
    strike(
      visitors.filter(({ isAway }) => !isAway),
      (visitor) => {
        visitor.isAway = true;
        running.scheduler.enter(visitor.process, async () => {
          await Promise.all([visitor.leave(), sleep(ms)]);
          visitor.isAway = false;
          void visitor.comeBack();
        });
        return visitor.name;
      },
    ),
  "stall a reader": ({ subscribers }, ms) =>
    strike(subscribers, ({ process, subscriber }) => {
      running.scheduler.enter(process, () => subscriber.stall(sleep(ms)));
      return subscriber.name;
    }),
};

const resetObject =
  (isTarget: (id: string) => boolean, damage?: (object: DurableObjectHost) => void): Fault =>
  ({ worker }) =>
    strike(worker?.objects.filter(({ id }) => isTarget(id)) ?? [], (object) => {
      damage?.(object);
      object.abort();
      return object.id;
    });

const EDGE_FAULTS: Record<string, Fault> = {
  "hibernate early": ({ worker }, ms) => {
    if (!worker) return undefined;
    worker.hibernateAfterMs = running.scheduler.random.duration(1, 100);
    setTimeout(() => Object.assign(worker, { hibernateAfterMs: HIBERNATE_AFTER_MS }), 3 * ms);
    return "every object";
  },
  "reset an object": resetObject(() => true),
  "wipe a Hub": resetObject(
    (id) => id.startsWith("hub"),
    ({ storage }) => {
      storage.rows = [];
    },
  ),
};

const GROUP_FAULTS: Record<string, Fault> = {
  "keep the handlers busy": ({ group }, ms) => {
    if (group) group.busyUntil = performance.now() + ms;
    return group?.name;
  },
};

/** What any reader may send at any time. */
const SEQUENCE = "select * from herald.sequence()";

/** Often the lost numbers are given out again at once, before any reader can notice that the log has shrunk. */
function goBack({ postgres: { database }, writer, plan }: World): string {
  const { random } = running.scheduler;
  const before = database.tables.log.head;
  const index = Math.max(0, database.backups.length - Math.floor(random.duration(1, 20)));
  writer.rewind(() => database.restore(index));
  const { log } = database.tables;
  const what = `from ${before} to ${log.head}, with ${log.pending.length} pending`;
  if (random.chance(0.6)) {
    const channels = random.chance(0.5) ? plan.channels : [random.pick(plan.channels)];
    for (let count = before - log.head + random.between(-1, 2); count > 0; count--) writer.write(channels);
    if (random.chance(0.5)) execute(SEQUENCE, [], database, { channels: new Set(), notify() {} });
  }
  return what;
}

const LOG_FAULTS: Record<string, Fault> = {
  "let a live stream lag": ({ postgres }, ms) =>
    strike(
      [...running.network.ends].filter(({ process }) => process === postgres.process),
      ({ peer }) => {
        postgres.quietUntil.set(peer.process.machine.name, performance.now() + ms);
        return peer.process.machine.name;
      },
    ),
  "restore in place": goBack,
  "fail over"(world, ms) {
    const { postgres } = world;
    postgres.crash(noticeMs());
    setTimeout(() => postgres.start(), ms / 10);
    return `its clock moves by ${stepClock(postgres.machine)} ms, ${goBack(world)}`;
  },
  "prune the log": ({ postgres: { database }, writer }) => {
    const { prunedSeq, head } = database.tables.log;
    if (prunedSeq === head) return undefined;
    const through = running.scheduler.random.between(prunedSeq + 1, head);
    writer.rewind(() => database.prune(through));
    return `up to ${through}`;
  },
  "empty the log": ({ postgres: { database }, writer }) => {
    writer.rewind(() => database.truncateLog());
    return "postgres";
  },
};

/** The faults that a world can suffer, by name. */
export const faultsOf = ({ plan }: World): Record<string, Fault> => ({
  ...NETWORK_FAULTS,
  ...PROCESS_FAULTS,
  ...READER_FAULTS,
  ...(plan.bridges > 0 && EDGE_FAULTS),
  ...(plan.groupMembers > 0 && GROUP_FAULTS),
  ...(plan.mode === "durable" && LOG_FAULTS),
});
