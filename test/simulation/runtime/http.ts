// HTTP on the simulated network: a request, and then a body or a WebSocket on the same connection.
import type { End, Server } from "./network.ts";
import { running } from "./running.ts";
import type { Process } from "./scheduler.ts";
import { Socket } from "./socket.ts";

type Fields = Record<string, string>;

/** Node's own classes cannot carry a WebSocket, and take longer to make than a seed may. */
class HeaderFields {
  readonly #fields: Fields;

  constructor(fields: Fields = {}) {
    this.#fields = fields;
  }

  get(name: string): string | null {
    for (const key in this.#fields)
      if (key.toLowerCase() === name.toLowerCase()) return this.#fields[key] ?? null;
    return null;
  }
}

export class SimulatedRequest {
  readonly method = "GET";
  readonly url: string;
  readonly headers: HeaderFields;
  readonly signal: AbortSignal;

  constructor(url: string | URL, { headers, signal }: { headers?: Fields; signal?: AbortSignal } = {}) {
    this.url = String(url);
    this.headers = new HeaderFields(headers);
    this.signal = signal ?? new AbortController().signal;
  }
}

type Body = ReadableStream<Uint8Array> | string | null;

export class SimulatedResponse {
  status: number;
  headers: HeaderFields;
  body: Body;
  webSocket: Socket | undefined;

  constructor(body: Body, init: { status?: number; headers?: Fields; webSocket?: Socket } = {}) {
    this.body = body;
    this.status = init.status ?? 200;
    this.headers = new HeaderFields(init.headers);
    this.webSocket = init.webSocket;
  }

  static json(value: unknown, init?: ConstructorParameters<typeof SimulatedResponse>[1]): SimulatedResponse {
    return new SimulatedResponse(JSON.stringify(value), init);
  }
}

async function sendBody(body: ReadableStream<Uint8Array>, end: End): Promise<void> {
  const reader = body.getReader();
  end.onEnd = () => void reader.cancel();
  if (!end.isOpen) return reader.cancel();
  for (let next = await reader.read(); !next.done; next = await reader.read()) end.send(next.value);
  end.close();
}

const receiveBody = (end: End): ReadableStream<Uint8Array> =>
  new ReadableStream({
    start(controller) {
      end.onData = (chunk) => controller.enqueue(chunk as Uint8Array);
      end.onEnd = () => controller.close();
    },
    cancel: () => end.close(),
  });

/** A server whose `handle` answers each request in `process`. If that rejects, so does the request. */
export function httpServer(process: Process, handle: (request: Request) => Promise<Response>): Server {
  const answer = async (request: Request, end: End): Promise<void> => {
    const response = (await handle(request)) as unknown as SimulatedResponse;
    const socket = response.webSocket?.twin;
    end.send(response);
    if (socket) {
      socket.connect(end);
      if (!end.isOpen) socket.terminate();
    } else if (response.body instanceof ReadableStream) await sendBody(response.body, end);
    else end.close();
  };
  return {
    process,
    accept(end) {
      end.onData = (request) =>
        answer(request as Request, end).catch((error: unknown) => {
          running.log(error);
          end.close();
        });
    },
  };
}

export function sendRequest(address: string, request: Request): Promise<Response> {
  const end = running.network.dial(address);
  end.process.holds++;
  end.send(request);
  return new Promise<Response>((resolve, reject) => {
    end.onEnd = () => reject(Object.assign(new Error(`${address} cannot be reached`), { retryable: true }));
    end.onData = (data) => {
      const { status, headers, body, webSocket } = data as SimulatedResponse;
      const response = new SimulatedResponse(body instanceof ReadableStream ? receiveBody(end) : body, {
        status,
      });
      response.headers = headers;
      response.webSocket = webSocket && new Socket().connect(end);
      resolve(response as unknown as Response);
    };
  }).finally(() => end.process.holds--);
}
