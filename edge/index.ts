// The entry point `pgherald/edge`. The runtime allows a main module to export only handlers, classes and functions.
import { createEdge, type Edge } from "./create-edge.ts";
import type { EdgeEnv } from "./settings.ts";

export { HeraldError } from "../src/core/errors.ts";
export type { Claims, Grant, JwtGrant } from "../src/gateway/access/tokens.ts";
export { type Authorize, verifyJwt } from "./authorization.ts";
export { createEdge, type Edge, type EdgeOptions } from "./create-edge.ts";
export type { EdgeEnv } from "./settings.ts";

const edge = createEdge();

/** Orders every message and keeps the replay window. Bind it as `HERALD_HUB`. */
export const Hub: Edge<EdgeEnv>["Hub"] = edge.Hub;

/** Holds clients' sockets, and checks their tokens as JWTs. Bind it as `HERALD_GATEWAY`. */
export const Gateway: Edge<EdgeEnv>["Gateway"] = edge.Gateway;

const worker: Pick<Edge<EdgeEnv>, "fetch"> = { fetch: edge.fetch };

export default worker;
