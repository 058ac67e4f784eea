import { connect, type Socket } from "node:net";
import { promisify } from "node:util";
import { gunzip } from "node:zlib";
import { Agent, buildConnector, type Dispatcher, request } from "undici";
import { type Millis, SECOND } from "../base/clock.ts";
import { codeOf, reasonOf } from "../base/errors.ts";
import { bareHost, credentialsOf } from "./address.ts";

const DEFAULT_PATIENCE: Millis = 15 * SECOND;

/** A reply that drips in more slowly than this, in bytes a second, counts as stalled. */
const SLOWEST_RATE = 5000;

export interface Call {
  url: string;
  headers?: Record<string, string>;
  /** Makes it a POST. */
  body?: string | Buffer;
  /** The largest reply to accept, unzipped. */
  maxBytes: number;
  signal: AbortSignal;
}

export interface Reply {
  status: number;
  body: Buffer;
  retryAfter: Millis | undefined;
}

export interface OutboundOptions {
  /** How long a call may go without progress. */
  patience?: Millis | undefined;
  /** A SOCKS5 proxy, which then also resolves every name. */
  proxy?: URL | undefined;
}

/** The way out of the process: every call has a timeout and a size cap, and follows no redirect. */
export class Outbound {
  readonly patience: Millis;
  readonly #proxy: URL | undefined;
  readonly #agent: Agent;

  constructor({ patience = DEFAULT_PATIENCE, proxy }: OutboundOptions) {
    this.patience = patience;
    this.#proxy = proxy;
    this.#agent = new Agent({
      headersTimeout: patience,
      bodyTimeout: patience,
      connect: proxy ? this.#proxiedConnector() : { timeout: patience },
    });
  }

  async call({ url, headers, body, maxBytes, signal }: Call): Promise<Reply> {
    const reply = await request(url, {
      dispatcher: this.#agent,
      method: body === undefined ? "GET" : "POST",
      headers: { "user-agent": "belfry", "accept-encoding": "gzip", ...headers },
      body: body ?? null,
      signal,
    });
    const bytes = await this.#read(reply, maxBytes);
    const zipped = reply.headers["content-encoding"] === "gzip" && bytes.length > 0;
    const seconds = Number(reply.headers["retry-after"]);
    return {
      status: reply.statusCode,
      body: zipped ? await unzip(bytes, maxBytes) : bytes,
      retryAfter: seconds > 0 ? seconds * SECOND : undefined,
    };
  }

  /** Opens a plain TCP connection. `signal` abandons the attempt. */
  dial(host: string, port: number, signal: AbortSignal): Promise<Socket> {
    return new Promise((resolve, reject) => {
      const abandon = (): void => reject(new Error("stopped"));
      signal.addEventListener("abort", abandon);
      this.#open(host, port)
        .then((socket) => (signal.aborted ? socket.destroy() : resolve(socket)), reject)
        .finally(() => signal.removeEventListener("abort", abandon));
      if (signal.aborted) abandon();
    });
  }

  #open(host: string, port: number): Promise<Socket> {
    if (this.#proxy) return this.#dialThrough(this.#proxy, host, port);
    return new Promise((resolve, reject) => {
      const socket = connect({ host, port, timeout: this.patience, noDelay: true });
      const giveUp = (): void => void socket.destroy(new Error("timed out while connecting"));
      socket.once("connect", () => resolve(socket.off("timeout", giveUp).setTimeout(0)));
      socket.once("timeout", giveUp).once("error", reject);
    });
  }

  close(): Promise<void> {
    return this.#agent.destroy();
  }

  async #read(reply: Dispatcher.ResponseData, maxBytes: number): Promise<Buffer> {
    const startedAt = performance.now();
    const chunks: Buffer[] = [];
    let size = 0;
    for await (const chunk of reply.body as AsyncIterable<Buffer>) {
      size += chunk.length;
      if (size > maxBytes) throw tooLarge(maxBytes);
      const allowed = this.patience + (size / SLOWEST_RATE) * SECOND;
      if (performance.now() - startedAt > allowed) throw new Error("the reply stalled");
      chunks.push(chunk);
    }
    return Buffer.concat(chunks, size);
  }

  async #dialThrough(proxy: URL, host: string, port: number): Promise<Socket> {
    const { SocksClient } = await import("socks");
    const [userId, ...password] = credentialsOf(proxy)?.split(":") ?? [];
    try {
      const { socket } = await SocksClient.createConnection({
        command: "connect",
        destination: { host, port },
        timeout: this.patience,
        set_tcp_nodelay: true,
        proxy: {
          type: 5,
          host: bareHost(proxy),
          port: Number(proxy.port || 1080),
          userId,
          password: password.join(":"),
        },
      });
      return socket;
    } catch (error) {
      throw new Error(`the proxy at ${proxy.host} did not connect us: ${reasonOf(error)}`);
    }
  }

  #proxiedConnector(): buildConnector.connector {
    const startTls = buildConnector({ timeout: this.patience });
    return (options, done) => {
      const secure = options.protocol === "https:";
      this.#open(options.hostname, Number(options.port) || (secure ? 443 : 80)).then(
        (socket) =>
          secure ? startTls({ ...options, httpSocket: socket }, done) : done(null, socket),
        (error: Error) => done(error, null),
      );
    };
  }
}

/** The usual way out, through the proxy if there is one, and a way around it. */
export class Routes {
  readonly usual: Outbound;
  readonly direct: Outbound;

  constructor({ patience, proxy }: OutboundOptions) {
    this.usual = new Outbound({ patience, proxy });
    this.direct = proxy ? new Outbound({ patience }) : this.usual;
  }

  async close(): Promise<void> {
    await Promise.all([this.usual.close(), this.direct.close()]);
  }
}

function tooLarge(maxBytes: number): Error {
  return new Error(`the reply is larger than ${maxBytes} bytes`);
}

async function unzip(bytes: Buffer, maxBytes: number): Promise<Buffer> {
  try {
    return await promisify(gunzip)(bytes, { maxOutputLength: maxBytes });
  } catch (error) {
    throw codeOf(error) === "ERR_BUFFER_TOO_LARGE" ? tooLarge(maxBytes) : error;
  }
}

/** The reply's JSON, or undefined when it holds none. */
export function jsonOf(reply: Reply): unknown {
  try {
    return JSON.parse(reply.body.toString());
  } catch {
    return undefined;
  }
}
