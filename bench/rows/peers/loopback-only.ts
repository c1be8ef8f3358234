// Loaded into zero-cache, which has no setting for its address and would otherwise listen on every interface.
import { Server } from "node:net";

const { listen } = Server.prototype;

Server.prototype.listen = function (this: Server, first: unknown, ...rest: unknown[]) {
  const isAnyHost = (first as { host?: string } | undefined)?.host === "::";
  return Reflect.apply(listen, this, [
    isAnyHost ? { ...(first as object), host: "127.0.0.1" } : first,
    ...rest,
  ]);
};
