// The chat alone, on `pgherald/testing`: no database, gateway or browser.
import { GlobalRegistrator } from "@happy-dom/global-registrator";
import { HeraldProvider } from "pgherald/react";
import { createTestClient } from "pgherald/testing";
import { createRoot } from "react-dom/client";
import { expect, onTestFinished, test, vi } from "vitest";
import { Chat } from "../components/chat.tsx";

vi.mock("../app/actions.ts", () => ({}));
GlobalRegistrator.register();

const me = { id: "otter", name: "Otter" };

/** The newest `count` of 25 messages, as the live query's JSON. */
const newest = (count) =>
  Array.from({ length: count }, (_, age) => 25 - age).map((id) => ({
    id,
    author_id: null,
    author: null,
    body: `${id}`,
    is_first: id === 1,
  }));

test("the messages stay while older ones load, and go when the chat is refused", async () => {
  await using client = createTestClient({ onError() {} });
  await client.setRows("chat.20", newest(20), { ordered: true });
  await client.setRows("chat.40", newest(25), { ordered: true });
  const page = document.createElement("div");
  const root = createRoot(page);
  onTestFinished(() => root.unmount());
  root.render(
    <HeraldProvider client={client}>
      <Chat me={me} team={[me]} />
    </HeraldProvider>,
  );
  const shown = () => [...page.querySelectorAll(".messages p")].map((line) => Number(line.textContent));
  await expect.poll(shown).toEqual(newest(20).map(({ id }) => id));

  const counts = new Set();
  new MutationObserver(() => counts.add(shown().length)).observe(page, { childList: true, subtree: true });
  page.querySelector(".messages button").click();
  await expect.poll(shown).toEqual(newest(25).map(({ id }) => id));
  expect([[...counts], page.querySelector(".messages button")]).toEqual([[25], null]);

  await client.refuse("chat.40");
  await expect.poll(shown).toEqual([]);
  expect(page.querySelector(".typing").textContent).toContain("refused");
});
