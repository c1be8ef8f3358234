// Creates the example's table.
import type { Knex } from "knex";

export const up = (knex: Knex) =>
  knex.raw("create table if not exists tickets (title text primary key, seats integer not null)");

export const down = (knex: Knex) => knex.schema.dropTable("tickets");
