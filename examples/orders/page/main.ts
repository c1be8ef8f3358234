// Shows the live rows of the orders table, and tells what happens to them and to the connection.
import { connect, liveRows, type RowChange, type Status } from "../../../src/client.ts";
import { matchClock, plotDelays } from "./delay-plot.ts";
import { find } from "./dom.ts";
import { logEvent } from "./event-log.ts";
import { showNotice } from "./notice.ts";
import { drawOrders, type Order } from "./order-list.ts";
import { request } from "./requests.ts";

/** The server fills this in when it bundles the page. */
declare const EDGE_URL: string;

function describe(change: RowChange<Order>): string {
  const order = change.op === "delete" ? change.old : change.new;
  const changed = (["item", "quantity", "status"] as const)
    .filter((field) => change.old && change.old[field] !== order[field])
    .map((field) => ` · ${change.old?.[field]} → ${order[field]}`);
  return `#${order.id} ${order.item}${changed.join("")}`;
}

function showConnection(state: string, text: string): void {
  document.body.dataset.state = state;
  find("#connection").textContent = text;
}

function showOutage(status: Status): void {
  if (status.state !== "disconnected") return;
  logEvent("down", `${status.source ? "The bridge" : "The WebSocket"} is down`);
  if (status.source) showConnection("upstream-down", "Bridge down");
  else showConnection("offline", "Reconnecting");
}

function showEnd(error: Error): void {
  showConnection("offline", "Stopped");
  logEvent("down", error.message);
}

async function follow(): Promise<void> {
  const herald = await connect(EDGE_URL, { lazy: true, onError: showNotice });
  herald.on("status", showOutage);

  const orders = await liveRows<Order>(herald, "orders", { orderBy: "-id" });
  drawOrders(orders.rows);
  orders.on("change", (changes) => {
    drawOrders(orders.rows);
    for (const change of changes) logEvent(change.op, describe(change));
    if (orders.status === "live") plotDelays(changes.flatMap((change) => change.new?.written_at ?? []));
  });

  orders.on("status", (status) => {
    if (orders.error) showEnd(orders.error);
    else if (status === "stale") logEvent("stale", "The orders may be out of date");
    else if (status === "live") {
      logEvent("live", "The orders are exact again");
      showConnection("live", "Live");
    }
  });
  logEvent(
    "load",
    `Loaded ${orders.rows.length.toLocaleString()} ${orders.rows.length === 1 ? "order" : "orders"}`,
  );
  showConnection("live", "Live");
  matchClock().catch(showNotice);
}

find("#terminate").addEventListener("click", () => request("POST", "terminate").catch(showNotice));

follow().catch(showEnd);
