// Shows the live rows of the orders table, and tells what happens to them and to the connection.
import { type Client, connect, liveRows, type RowChange, type Status } from "../../../src/client.ts";
import { matchClock, plotDelays } from "./delay-plot.ts";
import { find } from "./dom.ts";
import { logEvent } from "./event-log.ts";
import { showNotice } from "./notice.ts";
import { drawFailure, drawOrders, type Order } from "./order-list.ts";
import { request } from "./requests.ts";
import { showTotal } from "./total.ts";
import { showVisitors } from "./visitors.ts";

/** The server fills this in when it bundles the page. */
declare const EDGE_URL: string;

const RETRY_MS = 2000;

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
  if (find("#orders-note").textContent !== error.message) logEvent("down", error.message);
  showConnection("offline", "Stopped");
  drawFailure(error);
}

/** Shows the orders, and rejects when they end, as they do if one of them grows too large. */
async function showOrders(herald: Client): Promise<never> {
  const orders = await liveRows<Order>(herald, "orders", { orderBy: "-id" });
  drawOrders(orders.rows);
  logEvent(
    "load",
    `Loaded ${orders.rows.length.toLocaleString()} ${orders.rows.length === 1 ? "order" : "orders"}`,
  );
  showConnection("live", "Live");
  matchClock().catch(showNotice);

  orders.on("change", (changes) => {
    // An error drops the rows from this page, but nobody has deleted them.
    if (orders.error) return;
    drawOrders(orders.rows);
    for (const change of changes) logEvent(change.op, describe(change));
    if (orders.status === "live") plotDelays(changes.flatMap((change) => change.new?.written_at ?? []));
  });
  return new Promise((_, reject) => {
    orders.on("status", (status) => {
      if (orders.error) reject(orders.error);
      else if (status === "stale") logEvent("stale", "The orders may be out of date");
      else if (status === "live") {
        logEvent("live", "The orders are exact again");
        showConnection("live", "Live");
      }
    });
  });
}

async function follow(): Promise<void> {
  const herald = await connect(EDGE_URL, { lazy: true, onError: showNotice });
  herald.on("status", showOutage);
  void keepTrying(() => showOrders(herald).catch(showEnd));
  void keepTrying(() => showTotal(herald).catch(showNotice));
  void keepTrying(() => showVisitors(herald).catch(showNotice));
}

async function keepTrying(show: () => Promise<void>): Promise<never> {
  for (;;) {
    await show();
    await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
  }
}

find("#terminate").addEventListener("click", () => request("POST", "terminate").catch(showNotice));

follow().catch(showEnd);
