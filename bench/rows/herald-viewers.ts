// Viewers that use `liveRows`.
import { connect, liveRows } from "../../src/client.ts";
import { type Order, serveViewers } from "./viewers.ts";

serveViewers(async (url, shop, show) => {
  const client = await connect(url);
  const orders = await liveRows<Order>(client, `orders.${shop}`, { orderBy: "id" });
  show(orders.rows);
  orders.on("change", () => show(orders.rows));
  return () => client.close();
});
