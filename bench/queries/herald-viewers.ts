// Viewers of the board that use `liveRows`, in the query's own order.
import { connect, liveRows } from "../../src/client.ts";
import { type Order, serveViewers } from "../rows/viewers.ts";

serveViewers(async (url, project, show) => {
  const client = await connect(url);
  const board = await liveRows<Order>(client, `board.${project}`);
  show(board.rows);
  board.on("change", () => show(board.rows));
  return () => client.close();
});
