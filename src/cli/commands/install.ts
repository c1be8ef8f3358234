// `pgherald install` and `uninstall`: add and remove the schema `herald`.
import type { Command } from "commander";
import { install, uninstall } from "../../schema/install.ts";
import { installScript } from "../../schema/script.ts";
import { readSchema, SCHEMA_VERSION } from "../../schema/version.ts";
import { leftoverFunctions } from "../../schema/watch-functions.ts";
import { type LockOptions, lockTimeoutOption, withLocks } from "../database/lock-waits.ts";
import { examples, urlOption } from "../input/arguments.ts";
import { notice, print } from "../output/terminal.ts";

export function addInstall(program: Command): void {
  program
    .command("install")
    .summary("add the schema herald, or upgrade it")
    .description(
      "Add the schema herald, which watches and durable mode need, or upgrade it. It is safe to run again.",
    )
    .option("--print", "print the SQL for your own migration tool, and connect to nothing")
    .addOption(lockTimeoutOption())
    .addOption(urlOption())
    .addHelpText(
      "after",
      examples("pgherald install", "pgherald install --print > migrations/0007_herald.sql"),
    )
    .action(async (options: LockOptions & { print?: boolean }) => {
      if (options.print) return print(installScript().trimEnd());
      const before = await withLocks(options, async (driver) => {
        const schema = await readSchema(driver.query);
        await install(driver);
        return schema;
      });
      if (before.state === "missing")
        notice(`Installed the schema herald, version ${SCHEMA_VERSION}. Next: pgherald watch <table>`);
      else if (before.state === "old")
        notice(`Upgraded the schema herald from version ${before.version} to ${SCHEMA_VERSION}.`);
      else if (before.state === "emptied")
        notice("Repaired the schema herald, whose tables had been emptied.");
      else notice(`The schema herald is up to date, at version ${before.version}.`);
    });
}

export function addUninstall(program: Command): void {
  program
    .command("uninstall")
    .summary("remove the schema and every watch")
    .description("Remove the schema herald and the triggers of every watch. Your tables and their rows stay.")
    .option("--force", "also drop stored messages, dead letters and whatever depends on the schema")
    .addOption(lockTimeoutOption())
    .addOption(urlOption())
    .addHelpText("after", examples("pgherald uninstall", "pgherald uninstall --force"))
    .action(async (options: LockOptions & { force?: boolean }) => {
      const { removed, left } = await withLocks(options, async (driver) => ({
        removed: await uninstall(driver, { force: !!options.force }),
        left: await leftoverFunctions(driver.query),
      }));
      notice(removed ? "Removed the schema herald." : "The schema herald is not installed. Nothing to do.");
      for (const { owner, functions } of left)
        notice(
          `Only ${owner} can drop its unused watch functions. As that role, run: drop function ${functions};`,
        );
    });
}
