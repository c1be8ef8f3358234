// The story that every transaction example tells: one booking is rolled back, and only the other one is heard.
import type { Herald } from "pgherald";

export function checkSeats(seats: number): void {
  if (seats > 10) throw new Error("too many seats");
}

export async function bookTwice(herald: Herald, book: (title: string, seats: number) => Promise<unknown>) {
  const tickets = await herald.listen("tickets", { limit: 1 });
  await book("Tosca", 99).catch((error) => console.log(`Rolled back: ${error.message}`));
  await book("Carmen", 2);
  for await (const event of tickets) if (event.type === "message") console.log(`Heard: ${event.payload}`);
}
