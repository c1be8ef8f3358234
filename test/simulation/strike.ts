// What a fault is, and the steps that several share.
import { sleep } from "../../src/core/async/time.ts";
import { running } from "./runtime/running.ts";
import type { Visitor, World } from "./world.ts";

/** It heals by itself within `ms`, and says what it struck, or nothing if it found no target. */
export type Fault = (world: World, ms: number) => string | undefined | Promise<string>;

/** Strikes one of `targets`, if there is any. */
export function strike<Target>(
  targets: Iterable<Target>,
  damage: (target: Target) => string,
): string | undefined {
  const target = running.scheduler.random.pick([...targets]);
  return target === undefined ? undefined : damage(target);
}

/** Most broken connections are noticed at once. The others are silent until a heartbeat or TCP gives up. */
export const noticeMs = (): number =>
  running.scheduler.random.chance(0.8)
    ? running.network.delayMs()
    : running.scheduler.random.duration(100, 20_000);

export function stepClock(machine: { clockOffsetMs: number }): number {
  const { random } = running.scheduler;
  const stepMs = Math.round(random.pick([-1, -1, 1]) * random.duration(10, 20_000));
  machine.clockOffsetMs += stepMs;
  return stepMs;
}

export function sendAway(visitor: Visitor, ms: number): string {
  visitor.isAway = true;
  running.scheduler.enter(visitor.process, async () => {
    await Promise.all([visitor.leave(), sleep(ms)]);
    visitor.isAway = false;
    void visitor.comeBack();
  });
  return visitor.name;
}
