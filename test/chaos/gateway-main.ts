// The Node gateway as a process of its own, which ends with the process that forked it.
import { createServer } from "node:http";
import { flushCompileCache } from "node:module";
import { messageOf } from "../../src/core/errors.ts";
import { createGateway } from "../../src/server.ts";
import { answerHeapRequests } from "./heap-gauge.ts";

process.on("disconnect", () => process.exit());
answerHeapRequests();
// Node writes the cache when it exits, and this process is usually killed.
flushCompileCache();
const { database, port, ...options } = JSON.parse(process.argv[2] as string);
const gateway = await createGateway(database, {
  ...options,
  lazy: true,
  onStatus: ({ state }) => process.send?.({ event: "status", message: state }),
  onError: (error) => process.send?.({ event: "error", message: messageOf(error) }),
});
gateway.attach(createServer(gateway.middleware).listen(port, "127.0.0.1"));
process.on("SIGTERM", () => gateway.close().then(() => process.exit()));
