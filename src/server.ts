// `pgherald/server`: the gateway for browsers, inside a Node server.

export { type ErrorCode, HeraldError } from "./core/errors.ts";
export type { Claims, Grant, JwtGrant } from "./gateway/access/tokens.ts";
export type { ServerStats } from "./protocol/reports.ts";
export { createGateway } from "./server/gateway.ts";
export type { Gateway, GatewayOptions } from "./server/options.ts";
export { type JwtOptions, verifyJwt } from "./server/verify-jwt.ts";
