#!/usr/bin/env node
// The `pgherald` command: its list of commands, and how each outcome becomes an exit code.
import { Command, CommanderError } from "commander";
import { HeraldError, messageOf } from "../core/errors.ts";
import { addBridge } from "./commands/bridge.ts";
import { addDeadLetters } from "./commands/dead-letters.ts";
import { addDev } from "./commands/dev.ts";
import { addDoctor } from "./commands/doctor.ts";
import { addExplain } from "./commands/explain.ts";
import { addInit } from "./commands/init.ts";
import { addInspect } from "./commands/inspect.ts";
import { addInstall, addUninstall } from "./commands/install.ts";
import { addListen } from "./commands/listen.ts";
import { addNotify } from "./commands/notify.ts";
import { addQuery } from "./commands/query.ts";
import { addRows } from "./commands/rows.ts";
import { addServe } from "./commands/serve.ts";
import { addStatus } from "./commands/status.ts";
import { addToken } from "./commands/token.ts";
import { addTypes } from "./commands/types.ts";
import { addUnwatch, addWatch } from "./commands/watch.ts";
import { Failure } from "./failure.ts";
import { examples } from "./input/arguments.ts";
import { usageSentence } from "./input/usage-errors.ts";
import { printError } from "./output/terminal.ts";
import { VERSION } from "./package.ts";

function exitCodeOf(error: unknown): number {
  if (error instanceof CommanderError) return error.exitCode && 2;
  if (error instanceof Failure) return error.exitCode;
  return error instanceof HeraldError && ["INVALID_CHANNEL", "INVALID_OPTION"].includes(error.code) ? 2 : 1;
}

// A reader that has had enough, such as `head`, is no failure.
process.stdout.on("error", (error: NodeJS.ErrnoException) => {
  if (error.code === "EPIPE" || error.code === "ECONNRESET") process.exit();
  printError(`Cannot write the output: ${messageOf(error)}`);
  process.exit(1);
});
process.stderr.on("error", () => {});

const program = new Command("pgherald")
  .description("PostgreSQL LISTEN/NOTIFY for Node and browsers, with never a silent gap.")
  .version(VERSION, "-v, --version", "print the version")
  .helpOption("-h, --help", "print this help")
  .exitOverride()
  .configureOutput({ outputError: (text) => printError(usageSentence(text)) })
  .showHelpAfterError("(Add --help to see the usage.)")
  .addHelpText(
    "after",
    `${examples(
      "pgherald listen orders                       print what arrives on a channel",
      `pgherald notify orders '{"id": 7}'           send a message`,
      "pgherald install && pgherald watch orders    publish each change to a table",
      "pgherald init --host node --table orders     show a table as a live list in a browser",
      "pgherald doctor                              find out why messages do not arrive",
      "pgherald explain team.7 --sub 42             find out why one user gets nothing",
    )}

The database's address comes from --url, DATABASE_URL or the PG* variables, which may be in .env.
To get started, read node_modules/pgherald/docs/tutorial.md.
Exit codes: 0 for success, 1 for a failure, 2 for a wrong command line.`,
  );

const groups = {
  "Messages:": [addListen, addRows, addNotify],
  "Schema:": [addInstall, addUninstall, addWatch, addUnwatch, addQuery, addTypes],
  "Browsers:": [addInit, addServe, addDev, addBridge, addToken],
  "Operations:": [addStatus, addDeadLetters, addDoctor, addExplain, addInspect],
};
for (const [heading, commands] of Object.entries(groups)) {
  program.commandsGroup(heading);
  for (const add of commands) add(program);
}
program.helpCommand("help [command]", "print the help of a command");

try {
  await program.parseAsync();
} catch (error) {
  process.exitCode = exitCodeOf(error);
  if (!(error instanceof CommanderError)) {
    // Postgres says how to fix many of its errors in a field of their own.
    const { hint } = error as { hint?: string };
    const code = error instanceof HeraldError ? ` (${error.code})` : "";
    printError(`${messageOf(error)}${code}${hint ? `\n${hint}` : ""}`);
  }
}
