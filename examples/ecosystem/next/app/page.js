// Renders the board on the server, and hands its rows and their cursor to the browser.
import { connection } from "next/server";
import { preloadRows } from "pgherald";
import { getHerald } from "../database.js";
import { Board } from "./board.js";

export default async function Page() {
  await connection();
  // This board is public. For a private one, check here that the user may see it.
  return <Board initial={await preloadRows(await getHerald(), "board.7")} />;
}
