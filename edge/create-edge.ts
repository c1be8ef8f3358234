// `createEdge`: a Worker and its Gateway class, with the user's own authorization or place in an existing Worker.
import { normalBasePath, notFound } from "../src/gateway/http/routing.ts";
import { type Authorize, verifyJwt } from "./authorization.ts";
import { GatewayObject } from "./gateway/gateway.ts";
import { Hub } from "./hub/hub.ts";
import { route } from "./routes.ts";
import type { EdgeEnv } from "./settings.ts";

export interface EdgeOptions<Env extends EdgeEnv> {
  /** Maps a token to channels. Default: a JWT with a `channels` claim. */
  readonly authorize?: Authorize<Env> | undefined;
  /** Puts the routes under a path, so that `/realtime` gives `/realtime/ws`. Default: the root. */
  readonly basePath?: string | undefined;
}

type ObjectClass<Env> = new (state: DurableObjectState, env: Env) => DurableObject;

export interface Edge<Env extends EdgeEnv> {
  /** A whole Worker's handler, which answers 404 outside its routes. */
  fetch(request: Request, env: Env): Promise<Response>;
  /** For an existing Worker: gives `undefined` outside its routes. */
  handle(request: Request, env: Env): Promise<Response | undefined>;
  /** Export both from the Worker's main module, and bind them as `HERALD_HUB` and `HERALD_GATEWAY`. */
  readonly Hub: ObjectClass<Env>;
  readonly Gateway: ObjectClass<Env>;
}

/** Builds the edge. Its handlers never throw: a fault is logged, and answered with 500. */
export function createEdge<Env extends EdgeEnv = EdgeEnv>(options: EdgeOptions<Env> = {}): Edge<Env> {
  const { authorize = verifyJwt } = options;
  const basePath = normalBasePath(options.basePath);
  const handle = (request: Request, env: Env): Promise<Response | undefined> => route(request, env, basePath);
  return {
    handle,
    fetch: async (request, env) => (await handle(request, env)) ?? notFound(basePath),
    Hub,
    Gateway: class Gateway extends GatewayObject<Env> {
      constructor(state: DurableObjectState, env: Env) {
        super(state, env, authorize);
      }
    },
  };
}
