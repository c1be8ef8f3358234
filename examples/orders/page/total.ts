// Shows how many items are still to ship. Postgres adds them up, in a live query.
import { type Client, liveRows } from "../../../src/client.ts";
import { find } from "./dom.ts";

/** Rejects when the query's rows end, and then shows no total. */
export async function showTotal(herald: Client): Promise<never> {
  const total = await liveRows<{ items: number }>(herald, "orders.total");
  const draw = (): void => {
    find("#to-ship").hidden = !total.rows[0];
    find("#to-ship b").textContent = total.rows[0]?.items.toLocaleString() ?? "";
  };
  draw();
  total.on("change", draw);
  return new Promise((_, reject) => total.on("status", () => total.error && reject(total.error)));
}
