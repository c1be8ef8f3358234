// The entry point `pgherald/socket-io`.

export { type AdapterOptions, createAdapter } from "./socket-io/create-adapter.ts";
