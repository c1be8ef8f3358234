// Draws the orders, and sends the server what people do to them. It never changes an order itself.
import { copyTemplate, find } from "./dom.ts";
import { showNotice } from "./notice.ts";
import { request } from "./requests.ts";

const MAX_SHOWN = 50;
const STATUSES = ["new", "packed", "shipped"] as const;

export interface Order {
  id: number;
  item: string;
  quantity: number;
  status: (typeof STATUSES)[number];
  written_at: string;
}

const calm = matchMedia("(prefers-reduced-motion: reduce)");
const list = find("#orders");
/** A row keeps its element for as long as it is shown, and with it the keyboard's focus. */
const rows = new Map<number, { element: HTMLElement; order: Order }>();

function drawOrder(order: Order): HTMLElement {
  const before = rows.get(order.id);
  const element = before?.element ?? copyTemplate("#order-template");
  if (before?.order === order) return element;
  rows.set(order.id, { element, order });
  element.dataset.status = order.status;
  for (const field of ["item", "quantity", "status"] as const) {
    find(`.${field}`, element).textContent = String(order[field]);
  }
  find(".id", element).textContent = `#${order.id}`;
  find<HTMLButtonElement>("[data-action=fewer]", element).disabled = order.quantity <= 1;
  for (const step of ["fewer", "more", "advance"]) {
    find(`[data-action=${step}]`, element).onclick = () =>
      request("POST", `${step}/${order.id}`).catch(showNotice);
  }
  find("[data-action=delete]", element).onclick = ({ detail: clicks }) => {
    // By the second click of a double click, the next order has moved under the pointer.
    if (clicks <= 1) request("DELETE", `orders/${order.id}`).catch(showNotice);
  };
  if (!calm.matches)
    element.animate(
      { backgroundColor: ["var(--flash)", "transparent"] },
      { duration: 1200, easing: "ease-out" },
    );
  return element;
}

export function drawOrders(all: readonly Order[]): void {
  const shown = all.slice(0, MAX_SHOWN);
  for (const [id, { element }] of rows) {
    if (shown.some((order) => order.id === id)) continue;
    element.remove();
    rows.delete(id);
  }
  for (const [place, element] of shown.map(drawOrder).entries()) {
    if (list.children[place] !== element) list.insertBefore(element, list.children[place] ?? null);
  }
  const count = (status: string): string =>
    all.filter((order) => order.status === status).length.toLocaleString();
  find("#totals").textContent = STATUSES.map((status) => `${count(status)} ${status}`).join(" · ");
  const hidden = all.length - shown.length;
  const older = hidden > 0 ? `And ${hidden.toLocaleString()} older.` : "";
  find("#orders-note").textContent = all.length === 0 ? "No orders yet. Add the first." : older;
}

/** Shows why there are no orders to show, which is not the same as having none. */
export function drawFailure(error: Error): void {
  drawOrders([]);
  find("#totals").textContent = "";
  find("#orders-note").textContent = error.message;
}

find("#add").addEventListener("submit", (event) => {
  event.preventDefault();
  const input = find<HTMLInputElement>("#item");
  const item = input.value;
  input.value = "";
  request("POST", "orders", { item }).catch((error) => {
    input.value ||= item;
    showNotice(error);
  });
});
