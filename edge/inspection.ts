// Searches the Gateways of every cell for sessions and refusals.
import {
  accessSettings,
  type GatewayInspection,
  joinInspections,
} from "../src/gateway/sessions/inspection.ts";
import type { Inspection } from "../src/protocol/inspection.ts";
import { allGateways, callGateway, callHub } from "./objects.ts";
import { bodyOf } from "./reports.ts";
import { type EdgeEnv, settingsOf } from "./settings.ts";

/** A Worker may make only so many calls for one request. Gateways with sockets are asked in any case. */
const MAX_GATEWAYS_ASKED = 128;

const answered = async <Body>(calls: Promise<Body>[]): Promise<Body[]> =>
  (await Promise.allSettled(calls)).flatMap((result) =>
    result.status === "fulfilled" ? [result.value] : [],
  );

/** A Hub knows only the Gateways that have sockets, but one whose refused clients have left has a record too. */
export async function gatherInspection(env: EdgeEnv, sub: string | null): Promise<Inspection> {
  const settings = settingsOf(env);
  const cells = Array.from({ length: settings.cells }, (_, cell) => cell);
  const hubs = await answered(cells.map((cell) => bodyOf<{ names: string[] }>(callHub(env, cell, "stats"))));
  const inUse = hubs.flatMap(({ names }) => names);
  const names = [...new Set([...inUse, ...cells.flatMap((cell) => allGateways(env, cell))])].slice(
    0,
    Math.max(inUse.length, MAX_GATEWAYS_ASKED),
  );
  // During a deploy a Gateway may run older code, which would take a route of its own for a client. It counts as unanswered.
  const search = `?sessions${sub === null ? "" : `&${new URLSearchParams({ sub })}`}`;
  const parts = await answered(
    names.map(async (gateway): Promise<GatewayInspection> => {
      const part = await bodyOf<GatewayInspection>(callGateway(env, gateway, "stats", search));
      return { ...part, sessions: part.sessions.map((session) => ({ ...session, gateway })) };
    }),
  );
  return {
    access: accessSettings(settings),
    ...joinInspections(parts),
    unanswered: cells.length - hubs.length + names.length - parts.length,
  };
}
