import { EventEmitter, once } from "node:events";
import {
  createServer,
  type IncomingHttpHeaders,
  type IncomingMessage,
  type Server,
  type ServerResponse,
} from "node:http";
import type { AddressInfo } from "node:net";
import { text } from "node:stream/consumers";

export interface Answer {
  status: number;
  /** Anything but a string or a Buffer is sent as JSON. */
  body: unknown;
}

/** A small HTTP server on loopback that fakes an outside service. */
export abstract class StandIn {
  url = "";
  /** The path of every request so far. */
  readonly requests: string[] = [];
  /** For simulating faults. It sees each request first, and returns true if it has handled it. */
  intercept:
    | ((request: IncomingMessage, response: ServerResponse) => unknown | Promise<unknown>)
    | undefined;
  protected readonly server: Server = createServer((request, response) => {
    this.#serve(request, response).catch(() => response.destroy());
  });

  protected abstract answer(request: IncomingMessage): Answer | Promise<Answer>;

  /** After `stop`, it comes back on the same port. */
  async start(): Promise<this> {
    this.server.listen(this.url ? Number(new URL(this.url).port) : 0, "127.0.0.1");
    await once(this.server, "listening");
    this.url = `http://127.0.0.1:${(this.server.address() as AddressInfo).port}`;
    return this;
  }

  async stop(): Promise<void> {
    const closed = new Promise((resolve) => this.server.close(resolve));
    this.server.closeAllConnections();
    await closed;
  }

  async #serve(request: IncomingMessage, response: ServerResponse): Promise<void> {
    this.requests.push(request.url ?? "");
    if (await this.intercept?.(request, response)) return;
    const { status, body } = await this.answer(request);
    const plain = typeof body === "string" || Buffer.isBuffer(body);
    response.writeHead(status, { "content-type": plain ? "text/plain" : "application/json" });
    response.end(plain ? body : JSON.stringify(body));
  }
}

export interface Received {
  headers: IncomingHttpHeaders;
  body: string;
}

/** A webhook receiver. Emits "webhook" for each request. */
export class Receiver extends StandIn {
  readonly events = new EventEmitter();
  readonly received: Received[] = [];

  protected async answer(request: IncomingMessage): Promise<Answer> {
    const one = { headers: request.headers, body: await text(request) };
    this.received.push(one);
    this.events.emit("webhook", one);
    return { status: 200, body: "OK" };
  }
}
