// pgherald's bridge, on its defaults, in a process of its own.
import { startBridge } from "../../../src/index.ts";
import { serve } from "../../part.ts";

const functions = {
  async start(databaseUrl: string, channel: string, edge: string, secret: string): Promise<void> {
    await startBridge(databaseUrl, { edge, secret, channels: [channel], log: () => {} });
  },
};

export type BridgeProcess = typeof functions;
serve(functions);
