// Keeps the page in step with the orders table: listen, load, apply each change, and load again after a gap.
import { connect, type Status } from "../../../src/client.ts";
import { matchClock, plotDelays } from "./delay-plot.ts";
import { find } from "./dom.ts";
import { logEvent } from "./event-log.ts";
import { showNotice } from "./notice.ts";
import { drawOrders, type Order } from "./order-list.ts";
import { request } from "./requests.ts";

/** The server fills this in when it bundles the page. */
declare const EDGE_URL: string;

const RETRY_MS = 1000;

/** What `herald.watch` sends. A row too big for NOTIFY comes as its key alone, with `truncated`. */
interface Change {
  op: "insert" | "update" | "delete" | "truncate";
  key?: { id: number } | null;
  new?: Order | null;
  old?: Order | null;
  truncated?: boolean;
}

let orders = new Map<number, Order>();

/** Changes wait in the subscription meanwhile. Each holds a whole row, so applying one twice does no harm. */
async function load(): Promise<void> {
  for (;;) {
    try {
      const rows = await request<Order[]>("GET", "orders");
      orders = new Map(rows.map((order) => [order.id, order]));
      drawOrders(orders);
      logEvent(
        "load",
        `Read the table: ${rows.length.toLocaleString()} ${rows.length === 1 ? "order" : "orders"}`,
      );
      return;
    } catch (error) {
      showNotice(error);
      await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
    }
  }
}

function describe({ op, key, new: row, old }: Change): string {
  if (op === "truncate") return "Every order is gone";
  const order = row ?? old;
  if (!order) return `#${key?.id} is too big for NOTIFY, so only its key came`;
  const changed = (["item", "quantity", "status"] as const)
    .filter((field) => row && old && row[field] !== old[field])
    .map((field) => ` · ${old?.[field]} → ${order[field]}`);
  return `#${order.id} ${order.item}${changed.join("")}`;
}

/** Gives false if the change does not say enough, and the table must be read. */
function apply(change: Change): boolean {
  if (!change?.op) return false;
  logEvent(change.op, describe(change));
  if (change.op === "truncate") orders.clear();
  if (change.old) orders.delete(change.old.id);
  if (change.new) orders.set(change.new.id, change.new);
  return !change.truncated;
}

function showConnection(state: string, text: string): void {
  document.body.dataset.state = state;
  find("#connection").textContent = text;
}

function showStatus(status: Status): void {
  if (status.state === "connected" || status.state === "closed") return;
  const what = status.source ? "The bridge" : "The WebSocket";
  if (status.state === "disconnected") {
    logEvent("down", `${what} is down`);
    if (status.source) showConnection("upstream-down", "Bridge down");
    else showConnection("offline", "Reconnecting");
  } else {
    logEvent("up", `${what} is up`);
    showConnection("live", "Live");
  }
}

async function follow(): Promise<void> {
  const herald = await connect(EDGE_URL, { lazy: true, slowReader: "drop-oldest", onError: showNotice });
  herald.on("status", showStatus);
  // Listening comes before loading, so that no write can fall between the two.
  const changes = await herald.listen("orders");
  await load();
  if (herald.connected) showConnection("live", "Live");
  matchClock().catch(showNotice);
  for await (const events of changes.batches()) {
    const writtenAt: string[] = [];
    let complete = true;
    for (const event of events) {
      if (event.type === "gap") {
        logEvent("gap", `Changes may be missing here (${event.reason})`);
        showNotice("The stream reported a gap, so the page reloads the orders.");
        complete = false;
        continue;
      }
      const change = event.data as Change;
      if (!apply(change)) complete = false;
      else if (change.new) writtenAt.push(change.new.written_at);
    }
    if (complete) drawOrders(orders);
    else await load();
    plotDelays(writtenAt);
  }
}

find("#terminate").addEventListener("click", () => request("POST", "terminate").catch(showNotice));

follow().catch((error) => {
  showConnection("offline", "Stopped");
  logEvent("down", error.message);
});
