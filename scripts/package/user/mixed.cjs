// A user's program in which one module requires pgherald and another imports it.
const assert = require("node:assert/strict");

async function main() {
  const [required, imported] = [require("pgherald"), await import("pgherald")];
  assert.deepEqual(Object.keys(required).sort(), Object.keys(imported).sort());
  assert.ok(new required.HeraldError("CLOSED", "") instanceof imported.HeraldError);
  assert.ok(new imported.HeraldError("CLOSED", "") instanceof require("pgherald/client").HeraldError);
  await (await imported.connect(required.memoryDriver())).close();

  const createSubscriber = require("pgherald/pg-listen");
  assert.equal(typeof createSubscriber, "function");
  assert.equal(createSubscriber.default, createSubscriber);
  assert.equal(typeof createSubscriber.pgListenDriver, "function");
  console.log("mixed ok");
}

void main();
