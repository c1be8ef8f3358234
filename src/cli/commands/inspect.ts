// `pgherald inspect`: a page on this machine that shows what is happening.
import { once } from "node:events";
import type { Command } from "commander";
import { edgeOption, examples, urlOption, wholeNumber } from "../input/arguments.ts";
import { type DatabaseOptions, requireDatabase } from "../input/settings.ts";
import { notice, print } from "../output/terminal.ts";
import { stopSignal } from "../serving/stopping.ts";

interface Options extends DatabaseOptions {
  port?: number;
  edge?: URL;
}

export function addInspect(program: Command): void {
  program
    .command("inspect")
    .summary("watch channels, costs, groups and users in a browser")
    .description(
      "Serve a page that shows the watches and queries, any channel live, the log, the groups and the rooms, and print " +
        "its address. It changes none of your data, and only this machine can reach it.",
    )
    .option("--port <port>", "the port to listen on (default: a free one)", wholeNumber(0, 65_535))
    .addOption(
      edgeOption(
        "also show the sessions and refusals of this Worker or Node gateway (needs HERALD_BRIDGE_SECRET)",
      ),
    )
    .addOption(urlOption())
    .addHelpText("after", examples("pgherald inspect", "pgherald inspect --port 4000 --edge localhost:8787"))
    .action(inspect);
}

async function inspect(options: Options): Promise<void> {
  const database = requireDatabase(options);
  const signal = stopSignal();
  const { startInspector } = await import("../inspector/server.ts");
  const inspector = await startInspector(database, options.edge, options.port ?? 0);
  print(inspector.url);
  notice(
    "Open that link in a browser. Whoever has it on this machine can read every channel. Ctrl-C stops it.",
  );
  if (!signal.aborted) await once(signal, "abort");
  await inspector.close();
}
