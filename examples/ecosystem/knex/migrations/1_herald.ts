// Runs the script that `pgherald install --print` wrote.
import { readFileSync } from "node:fs";
import type { Knex } from "knex";

export const up = (knex: Knex) =>
  knex.raw(readFileSync(new URL("../../herald.sql", import.meta.url), "utf8"));

export const down = (knex: Knex) => knex.raw("drop schema herald cascade");
