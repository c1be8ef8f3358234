// Rechecks that come while the objects hibernate. test/conformance has the rest of the rules, on real Postgres.
import { expect, test } from "vitest";
import { digest } from "../../src/gateway/access/channel-values.ts";
import { sign, startEdge } from "./rig.ts";

/** Stands for herald.check_access, with one rule that allows `members` every channel. */
const rulesFor = (members) => async (text) => {
  const [claims, asked = []] = [...text.matchAll(/decode\('(.*?)'/g)].map(([, json]) =>
    JSON.parse(atob(json)),
  );
  const verdicts = asked.map(([index]) => (members.has(JSON.parse(claims[index]).sub) ? "t" : "f"));
  return [{ verdicts: verdicts.join("") }];
};

test("a recheck wakes a hibernated Gateway, and what follows it reaches only those who keep the right", async () => {
  const rig = startEdge();
  const members = new Set(["ann", "bob", "cyd"]);
  rig.database.questions = { queryFor: () => rulesFor(members) };
  await rig.bridge();
  const clients = {};
  for (const sub of members) {
    clients[sub] = await rig.socket();
    await clients[sub].request({ type: "auth", token: await sign({ sub }) });
    await clients[sub].subscribe("team.7");
  }
  const { ann, bob, cyd } = clients;

  // The second removal shows that a Gateway which has woken once still follows rechecks.
  for (const [index, sub] of ["ann", "bob"].entries()) {
    await rig.parked();
    await rig.evict("weur/0");
    await rig.evict("hub");
    members.delete(sub);
    await rig.database.notify("herald.recheck", JSON.stringify([await digest(sub)]), {});
    await rig.send("team.7", index + 1);
    await expect.poll(clients[sub].refused).toEqual({ "team.7": "FORBIDDEN" });
    await expect.poll(() => cyd.seen().length).toBe(index + 1);
  }
  expect([ann.seen(), bob.seen(), cyd.seen(), cyd.refused()]).toEqual([[], [1], [1, 2], {}]);
});
