// The faults of the network, the processes and the readers, and which of all faults a world can suffer.
import { sleep } from "../../src/core/async/time.ts";
import { HIBERNATE_AFTER_MS } from "./hosts.ts";
import type { Plan } from "./plan.ts";
import { ITEMS_CHANNEL } from "./postgres/application.ts";
import { LOG_FAULTS, restoreAheadOfStreams } from "./rewinds.ts";
import type { DurableObjectHost } from "./runtime/durable-object.ts";
import type { End } from "./runtime/network.ts";
import { running } from "./runtime/running.ts";
import { type Fault, noticeMs, sendAway, stepClock, strike } from "./strike.ts";
import type { Service, World } from "./world.ts";

const nameOf = ({ process, peer }: End): string => `${process.machine.name} to ${peer.process.machine.name}`;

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
      (visitor) => sendAway(visitor, ms),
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
};

/** A seed has one of these. With NOTIFY, a Hub that is wiped and then restored repeats its old messages after its gap. */
const HUB_STORAGE_FAULTS: Record<string, Fault>[] = [
  {
    "restore a Hub": ({ worker }, ms) =>
      strike(worker?.objects.filter(({ id }) => id.startsWith("hub")) ?? [], (hub) => {
        const { rows } = hub.storage;
        setTimeout(() => {
          running.log(`restores ${hub.id}`);
          hub.storage.rows = rows;
          hub.abort();
        }, ms);
        return hub.id;
      }),
  },
  {
    "wipe a Hub": resetObject(
      (id) => id.startsWith("hub"),
      ({ storage }) => {
        storage.rows = [];
      },
    ),
  },
];

const GROUP_FAULTS: Record<string, Fault> = {
  "keep the handlers busy": ({ group }, ms) => {
    if (group) group.busyUntil = performance.now() + ms;
    return group?.name;
  },
};

const RELOAD_FAULTS: Record<string, Fault> = {
  "write with the watch muted": ({ writer }) => {
    writer.changeRows(2, true);
    return ITEMS_CHANNEL;
  },
  "close an idle query": ({ postgres: { database } }) =>
    strike(database.queries?.states.filter(({ kept }) => kept) ?? [], (state) => {
      database.closeChannel(state);
      return state.channel;
    }),
};

const ROOM_FAULTS: Record<string, Fault> = {
  "kill a guest, who never says that it leaves": ({ guests, visitors }) =>
    strike(
      guests
        .slice(1)
        .filter(({ guest }) => visitors.some(({ name, isAway }) => name === guest.name && !isAway)),
      (killed) => {
        running.network.kill(killed.process, noticeMs());
        guests.splice(guests.indexOf(killed), 1);
        visitors.splice(
          visitors.findIndex(({ name }) => name === killed.guest.name),
          1,
        );
        return killed.guest.name;
      },
    ),
};

/** These meet the most code that can go wrong. */
const FAVOURITES = /restore|fail over|lag|leave|hibernate/;

/**
 * The kinds of fault for one seed, by name. It has only some, so that those meet each other often. Some seeds have
 * only one way to go back, since the gap of one rewind can hide that another had none.
 */
export function drawFaults({ mode, bridges, groupMembers, hasChannelGaps, guests }: Plan): [string, Fault][] {
  const { random } = running.scheduler;
  const kinds = Object.entries({
    ...NETWORK_FAULTS,
    ...PROCESS_FAULTS,
    ...READER_FAULTS,
    ...(bridges > 0 && { ...EDGE_FAULTS, ...random.pick(HUB_STORAGE_FAULTS) }),
    ...(guests > 0 && ROOM_FAULTS),
    ...(groupMembers > 0 && GROUP_FAULTS),
    ...(mode === "durable" && LOG_FAULTS),
    ...(hasChannelGaps && RELOAD_FAULTS),
  }).filter(([name]) => random.chance(FAVOURITES.test(name) ? 0.65 : 0.25));
  if (mode !== "durable" || random.chance(0.7)) return kinds;
  const others = kinds.filter(([name]) => !(name in LOG_FAULTS)).slice(0, random.between(0, 2));
  return [...others, ["restore ahead of the streams", restoreAheadOfStreams]];
}
