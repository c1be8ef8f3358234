// The entry point `pgherald/postgres`.
import postgres from "postgres";
import type { Driver } from "./core/driver.ts";
import { postgresDriver as driverOn, type PostgresSql } from "./drivers/postgres.ts";
import { uncapped } from "./drivers/uncapped.ts";

/**
 * A driver that connects with the settings of a postgres.js instance, and never ends that instance.
 * `notify` takes the `sql` of a transaction as its `client`.
 */
export const postgresDriver = (sql: PostgresSql): Driver => uncapped(driverOn(sql, postgres));
