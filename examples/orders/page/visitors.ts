// Shows who else is looking. Each tab is a member of a room, under the name of an animal.
import type { Client } from "../../../src/client.ts";
import { joinRoom } from "../../../src/room.ts";
import { find } from "./dom.ts";

const NAMES = [
  "Badger",
  "Crane",
  "Finch",
  "Gecko",
  "Heron",
  "Ibis",
  "Lynx",
  "Marten",
  "Otter",
  "Puffin",
  "Wren",
];
const MAX_NAMED = 3;
const state = { name: NAMES[Math.floor(Math.random() * NAMES.length)] };
const list = new Intl.ListFormat("en");

function describe(names: string[]): string {
  if (names.length === 0) return "Open a second tab to have company";
  const more = names.length > MAX_NAMED ? [`${names.length - MAX_NAMED} more`] : [];
  return `${list.format([...names.slice(0, MAX_NAMED), ...more])} ${names.length > 1 ? "are" : "is"} also looking`;
}

/** Rejects when this tab is no longer in the room. It names nobody while the members may be out of date. */
export async function showVisitors(herald: Client): Promise<never> {
  const room = await joinRoom(herald, "orders", { state });
  const draw = (): void => {
    const others = room.members.filter(({ id }) => id !== room.id);
    // A member's state is whatever its tab says.
    const names = others.map(({ state }) => NAMES.find((name) => name === state.name) ?? "Someone");
    find("#visitors").textContent = room.status === "live" ? describe(names) : "";
  };
  draw();
  room.on("change", draw);
  room.on("status", draw);
  return new Promise((_, reject) => room.on("status", () => room.error && reject(room.error)));
}
