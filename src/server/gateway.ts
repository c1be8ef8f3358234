// Puts the gateway in Node together: the upstream, the WebSockets, the routes and the sweep.
import type { IncomingMessage } from "node:http";
import { closedError } from "../core/errors.ts";
import { type Target, toDriver, toSqlDriver } from "../drivers/target.ts";
import { verifyJwt } from "../gateway/access/tokens.ts";
import { json, normalBasePath, notFound, refuseMethod } from "../gateway/http/routing.ts";
import { sweepIntervalMs } from "../gateway/settings.ts";
import { logDriver } from "../log/driver.ts";
import { CloseCode } from "../protocol/client-frames.ts";
import type { ServerStats } from "../protocol/reports.ts";
import { FeedUpstream } from "./feed-upstream.ts";
import { send, toRequest, urlOf, whenGone } from "./middleware.ts";
import type { Gateway, GatewayOptions, HostOptions } from "./options.ts";
import { serverMetrics, serverRoutes } from "./routes.ts";
import { refuseUnknownOptions, type ServerSettings, settingsFromOptions } from "./settings.ts";
import { linkStream } from "./stream-link.ts";
import { takeUpgrades } from "./upgrades.ts";
import { type CloseFrame, WebSockets } from "./websockets.ts";

/** How long `close` waits for clients to answer that they have heard of it. */
const CLOSE_MS = 2_000;

const STOPPING: CloseFrame = {
  code: CloseCode.restart,
  reason: "The gateway is stopping. Connect again and resume.",
};
const FULL: CloseFrame = {
  code: CloseCode.full,
  reason: "The gateway is full. Try later, or raise maxSockets.",
};

/**
 * Starts a gateway on one connection to Postgres. It lets nobody listen until the options name public channels or a
 * way to check tokens.
 *
 * Fails with `INVALID_OPTION` for an option that is not valid, and unless `lazy` is set, in the ways that `connect` does.
 */
export async function createGateway(target?: Target, options: GatewayOptions = {}): Promise<Gateway> {
  refuseUnknownOptions(options);
  return startGateway(target, settingsFromOptions(options), options);
}

export async function startGateway(
  target: Target,
  settings: ServerSettings,
  options: HostOptions & { readonly isGuest?: boolean },
): Promise<Gateway> {
  const { authorize, onStatus, onError = (error) => console.error("pgherald:", error) } = options;
  const basePath = normalBasePath(options.basePath);
  const report = (error: unknown): void => {
    // A listener's own fault must not stop the feed that called it.
    try {
      onError(error);
    } catch {}
  };
  const upstream = new FeedUpstream({
    driver: options.durable ? logDriver(toSqlDriver(target), options.isGuest) : toDriver(target),
    settings,
    feedOptions: options,
    verifyToken: async (token) => (authorize ? authorize(token) : verifyJwt(token, settings)),
    status: (status) => void Promise.resolve(status).then(onStatus).catch(report),
    error: report,
  });
  const { gateway: core, feed } = upstream;
  const started = feed.start(!!options.lazy);
  // With retries it can fail only by being closed.
  if (options.lazy) started.catch(() => {});
  else {
    await started.catch(async (error: unknown) => {
      await upstream.close();
      throw error;
    });
  }

  const sockets = new WebSockets(core, settings);
  const detachers: (() => void)[] = [];
  let closing: Promise<void> | undefined;
  const sweep = setInterval(() => {
    core.closeDeadSessions();
    core.advanceIdleCursors();
  }, sweepIntervalMs(settings));

  const refusal = (): CloseFrame | undefined => (closing ? STOPPING : core.isFull ? FULL : undefined);
  const stats = (): ServerStats => upstream.stats();
  const routes = serverRoutes({
    settings,
    stats,
    inspect: (sub) => core.inspect(sub),
    durable: upstream.durable,
    isConnected: () => feed.connected && !closing,
    link(stream) {
      const refused = refusal();
      if (refused) stream.linkClosed(refused.code, refused.reason);
      else linkStream(core, stream);
    },
  });
  const routeName = ({ pathname }: URL): string =>
    pathname.startsWith(basePath) ? pathname.slice(basePath.length) : "";

  const fetch = async (request: Request): Promise<Response> => {
    try {
      const name = routeName(new URL(request.url));
      const route = routes.get(name);
      return route ? (refuseMethod(request, name) ?? (await route(request))) : notFound(basePath);
    } catch (error) {
      report(error);
      return json({ error: "The gateway could not serve this request. Its log says why." }, 500);
    }
  };

  const close = async (): Promise<void> => {
    clearInterval(sweep);
    for (const detach of detachers) detach();
    for (const session of core.sessions.all()) core.sessions.close(session, STOPPING.code, STOPPING.reason);
    await Promise.all([sockets.finish(CLOSE_MS), upstream.close()]);
  };

  const gateway: Gateway = {
    attach(server) {
      if (closing) throw closedError();
      detachers.push(takeUpgrades(server, `${basePath}/ws`, gateway.handleUpgrade));
    },
    handleUpgrade: (request, stream, head) => sockets.upgrade(request, stream, head, refusal()),
    middleware(request: IncomingMessage & { originalUrl?: string }, response, next) {
      // Express takes the path at which a middleware is mounted off `url`, and keeps the whole in `originalUrl`.
      const url = [request.originalUrl, request.url]
        .map(urlOf)
        .find((each) => each && routes.has(routeName(each)));
      if (!url && next) return next();
      const gone = whenGone(request, response);
      const answer = async (): Promise<Response> =>
        url ? fetch(toRequest(request, url, gone)) : notFound(basePath);
      answer()
        .then((answered) => send(answered, response, gone, settings.idleTimeoutMs))
        .catch((error: unknown) => {
          report(error);
          response.destroy();
        });
    },
    fetch,
    stats,
    metrics: () => serverMetrics(stats()),
    close() {
      closing ??= close();
      return closing;
    },
    [Symbol.asyncDispose]: () => gateway.close(),
  };
  return gateway;
}
