// The clusters of `npm run check:awkward`, and which of the database suites run on each.
import type { ClusterOptions } from "../../dev/postgres.ts";

/**
 * Every client connection default and compatibility setting that could change a result, at a value that is not
 * its default. Three cannot be combined with suites that write, and have tests of their own instead:
 * default_transaction_read_only, session_replication_role and the timeouts. The isolation level is set below.
 */
const settings = {
  // Statement behaviour
  search_path: "nowhere, public, pg_catalog",
  row_security: "off",
  default_transaction_deferrable: "on",
  default_toast_compression: "pglz",
  check_function_bodies: "off",
  bytea_output: "escape",
  xmlbinary: "hex",
  xmloption: "document",
  gin_fuzzy_search_limit: 1,
  createrole_self_grant: "set, inherit",
  // Locale and formatting
  DateStyle: "German, DMY",
  IntervalStyle: "sql_standard",
  TimeZone: "Pacific/Chatham",
  timezone_abbreviations: "Australia",
  extra_float_digits: -15,
  client_encoding: "LATIN2",
  default_text_search_config: "pg_catalog.german",
  // Version and platform compatibility
  array_nulls: "off",
  backslash_quote: "off",
  escape_string_warning: "off",
  lo_compat_privileges: "on",
  quote_all_identifiers: "on",
  standard_conforming_strings: "off",
  synchronize_seqscans: "off",
  transform_null_equals: "on",
  // Others that change the order of rows, or how code runs
  synchronous_commit: "off",
  plan_cache_mode: "force_generic_plan",
  enable_indexonlyscan: "off",
  enable_mergejoin: "off",
  work_mem: "64kB",
  "plpgsql.variable_conflict": "use_variable",
  "plpgsql.check_asserts": "off",
};

const LOG_SUITES = "test/{log,consumers}/*.test.ts";
const SCHEMA_SUITES = "test/{schema,sql}/**/*.test.ts";

export const AWKWARD_RUNS: Record<string, { cluster: ClusterOptions; include: string[] }> = {
  log: {
    cluster: { settings: { ...settings, default_transaction_isolation: "serializable" } },
    include: [LOG_SUITES],
  },
  // Many of these truncate a table with a channel for each tenant, which is refused above READ COMMITTED.
  schema: { cluster: { settings }, include: [SCHEMA_SUITES] },
  latin1: { cluster: { encoding: "LATIN1" }, include: [LOG_SUITES, SCHEMA_SUITES] },
  // The oldest version that is supported.
  "postgresql-14": {
    cluster: { version: 14 },
    include: [LOG_SUITES, SCHEMA_SUITES, "test/{drizzle,queries}/**/*.test.ts"],
  },
};
