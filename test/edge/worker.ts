// The edge's own classes, each object with the settings and the hook of the test that named it.
import { createEdge } from "../../edge/index.ts";

/** By object id. */
export const owners = new Map();

const object = (kind) =>
  class {
    constructor(state) {
      const { edge, env } = owners.get(state.id.toString());
      // Tests count these to tell that an object slept, or that it was not woken.
      owners.get(state.id.toString()).starts.push(kind);
      this.inner = new edge[kind](state, env);
    }
    fetch(...args) {
      return this.inner.fetch(...args);
    }
    alarm() {
      return this.inner.alarm();
    }
    webSocketMessage(...args) {
      return this.inner.webSocketMessage(...args);
    }
    webSocketClose(...args) {
      return this.inner.webSocketClose(...args);
    }
    webSocketError(...args) {
      return this.inner.webSocketError(...args);
    }
  };

export const Hub = object("Hub");
export const Gateway = object("Gateway");
export default { fetch: createEdge().fetch };
