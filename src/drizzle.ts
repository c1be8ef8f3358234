// `pgherald/drizzle`: live rows with the names, values and types that Drizzle's own select gives.
export { type FromDrizzleOptions, fromDrizzle } from "./drizzle/from-drizzle.ts";
