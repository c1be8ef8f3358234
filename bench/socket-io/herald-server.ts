// A Socket.IO server on pgherald's adapter.
import { createAdapter } from "../../src/socket-io.ts";
import { servePaired } from "./server.ts";

servePaired(async (url) => createAdapter(url));
