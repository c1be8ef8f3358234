// Runs inside the Worker: Hubs that count their billed writes, or that are far from their Gateways.

interface State {
  getTags(socket: object): string[];
  storage: {
    sql: { exec(...query: unknown[]): { rowsWritten: number } };
    setAlarm(at: number): Promise<void>;
  };
}

interface HubObject {
  fetch(request: Request): Promise<Response>;
  webSocketMessage(socket: object, data: string): unknown;
}

type HubClass = new (state: State, env: unknown) => HubObject;

/** The round trip that is assumed between two regions. */
export const DISTANCE_MS = 50;

/** Each frame from a Gateway arrives a whole round trip late. Frames keep their order, and overlap on the way. */
export const distant = (Hub: HubClass): HubClass =>
  class extends Hub {
    readonly #state: State;

    constructor(state: State, env: unknown) {
      super(state, env);
      this.#state = state;
    }

    override webSocketMessage(socket: object, data: string): unknown {
      if (!this.#state.getTags(socket).includes("link")) return super.webSocketMessage(socket, data);
      return void setTimeout(() => super.webSocketMessage(socket, data), DISTANCE_MS);
    }
  };

/** The total outlasts a hibernation of the object, and stands in `/stats` as `hub.rowsWritten`. */
export function counted(Hub: HubClass): HubClass {
  let rowsWritten = 0;
  return class extends Hub {
    constructor(state: State, env: unknown) {
      const { storage } = state;
      const { sql } = storage;
      const [exec, setAlarm] = [sql.exec.bind(sql), storage.setAlarm.bind(storage)];
      sql.exec = (...query) => {
        const cursor = exec(...query);
        rowsWritten += cursor.rowsWritten;
        return cursor;
      };
      storage.setAlarm = (at) => {
        rowsWritten++;
        return setAlarm(at);
      };
      super(state, env);
    }

    override async fetch(request: Request): Promise<Response> {
      const response = await super.fetch(request);
      if (!request.url.endsWith("/stats")) return response;
      const stats = (await response.json()) as { hub: object };
      return Response.json({ ...stats, hub: { ...stats.hub, rowsWritten } });
    }
  };
}
