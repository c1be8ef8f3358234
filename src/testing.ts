// `pgherald/testing`: a client with no database or gateway behind it, for unit tests.
export type { TestMember } from "./testing/memory-rooms.ts";
export { createTestClient, type TestClient, type TestClientOptions } from "./testing/test-client.ts";
