// A program: a member on postgres.js whose event loop blocks for good just after it has sent an acknowledgement.
import { Socket } from "node:net";
import postgres from "postgres";
import { consume } from "../../src/index.ts";
import { postgresDriver } from "../../src/postgres.ts";

const { write } = Socket.prototype;
Socket.prototype.write = function (chunk, ...rest) {
  const written = write.call(this, chunk, ...rest);
  if (Buffer.from(chunk).includes("herald.acknowledge("))
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
  return written;
};

await consume(postgresDriver(postgres(process.argv[2])), {
  group: "g",
  channels: "c",
  from: "oldest",
  probe: false,
  heartbeatMs: 100,
  heartbeatTimeoutMs: 400,
  handler: () => console.log("handled"),
});
