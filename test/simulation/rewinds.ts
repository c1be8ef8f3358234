// The faults that take the log back or take messages out of it, and the lag that keeps a reader from noticing.
import { sleep } from "../../src/core/async/time.ts";
import { execute } from "./postgres/statements.ts";
import { running } from "./runtime/running.ts";
import { type Fault, noticeMs, sendAway, stepClock, strike } from "./strike.ts";
import type { World } from "./world.ts";

/** Does what any other reader of the log may do at any time. */
const sequence = ({ postgres }: World): unknown =>
  execute("select * from herald.sequence()", [], postgres.database, { channels: new Set(), notify() {} });

/** Most often it is one of the last few. */
const anyBackup = ({ postgres }: World): number =>
  Math.max(0, postgres.database.backups.length - Math.floor(running.scheduler.random.duration(1, 20)));

/** Often the lost numbers are given out again at once, before any reader can notice that the log has shrunk. */
function restore(world: World, backup: number): string {
  const { random } = running.scheduler;
  const { postgres, writer, plan } = world;
  const { database } = postgres;
  const before = database.tables.log.head;
  const { written } = database.tables;
  writer.rewind(() => database.restore(backup));
  const { log } = database.tables;
  const what = `from ${before} to ${log.head}, with ${log.pending.length} pending`;
  if (random.chance(0.3)) {
    // The application makes its lost writes again, so each number goes to the same channel as before.
    for (const { channel } of written.slice(database.tables.written.length)) writer.write([channel], 1);
  } else if (random.chance(0.7)) {
    const channels = random.chance(0.5) ? plan.channels : [random.pick(plan.channels)];
    const refilled = before + random.between(-1, 2);
    while (log.head + log.pending.length < refilled) writer.write(channels);
    if (random.chance(0.5)) sequence(world);
  }
  return what;
}

function failOver(world: World, backup: number, downMs: number): string {
  const { postgres } = world;
  postgres.crash(noticeMs());
  setTimeout(() => postgres.start(), downMs);
  return `its clock moves by ${stepClock(postgres.machine)} ms, ${restore(world, backup)}`;
}

/** Readers resume and load while the live streams lag, and then the log goes back to where those streams stand. */
export const restoreAheadOfStreams: Fault = async (world, ms) => {
  const { random } = running.scheduler;
  const { postgres, machines, visitors, writer, plan } = world;
  const lagMs = random.between(5, 30) * plan.maxDelayMs;
  for (const { name } of machines) postgres.quietUntil.set(name, performance.now() + lagMs + ms);
  const backup = postgres.database.backups.length;
  for (let count = random.between(1, 4); count > 0; count--) writer.write(plan.channels);
  sequence(world);
  const present = () => visitors.filter(({ isAway }) => !isAway);
  for (let count = random.between(1, 3); count > 0; count--)
    strike(present(), (visitor) => sendAway(visitor, 0));
  await sleep(lagMs);
  if (random.chance(0.5)) return failOver(world, backup, ms / 10);
  return `in place, its clock moves by ${stepClock(postgres.machine)} ms, ${restore(world, backup)}`;
};

export const LOG_FAULTS: Record<string, Fault> = {
  "let a live stream lag": ({ postgres }, ms) =>
    strike(
      [...running.network.ends].filter(({ process }) => process === postgres.process),
      ({ peer }) => {
        postgres.quietUntil.set(peer.process.machine.name, performance.now() + ms);
        return peer.process.machine.name;
      },
    ),
  "restore in place": (world) => restore(world, anyBackup(world)),
  "fail over": (world, ms) => failOver(world, anyBackup(world), ms / 10),
  "restore ahead of the streams": restoreAheadOfStreams,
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
