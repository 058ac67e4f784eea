import http, { type IncomingHttpHeaders, type IncomingMessage } from "node:http";
import https from "node:https";
import { connect, type Socket } from "node:net";
import type { Duplex } from "node:stream";
import { pipeline } from "node:stream/promises";
import { connect as startTls } from "node:tls";
import { createGunzip } from "node:zlib";
import { type Millis, SECOND } from "../../lib/clock.ts";
import { codeOf, reasonOf } from "../../lib/errors.ts";
import { noteReceived } from "../memory.ts";
import { bareHost, credentialsOf, isLocalHost, mayBePublic } from "./address.ts";
import { askDns, NotPublicError, publicLookup, type Resolve } from "./public-only.ts";

const DEFAULT_PATIENCE: Millis = 15 * SECOND;

/** A reply that drips in more slowly than this, in bytes a second, counts as stalled. */
const SLOWEST_RATE = 5000;

/** Shorter than servers commonly keep an idle connection, so that none closes under a request. */
const KEEP_ALIVE: Millis = 4 * SECOND;

export interface Call {
  url: string;
  headers?: Record<string, string>;
  method?: string;
  /** Makes it a POST, unless `method` says otherwise. */
  body?: string | Buffer;
  /** The largest reply to accept, unzipped. */
  maxBytes: number;
  /** How long the reply may take to begin, where that is longer than usual. */
  patience?: Millis | undefined;
  /** Gets the body of a 200 piece by piece, for one that is too large to hold. `body` is then empty. */
  take?: ((chunk: Buffer) => void) | undefined;
  signal: AbortSignal;
}

export interface Reply {
  status: number;
  headers?: IncomingHttpHeaders;
  body: Buffer;
  /** The size of the body as it travelled. */
  wireBytes: number;
  retryAfter: Millis | undefined;
}

export interface OutboundOptions {
  /** How long a call may go without progress. */
  patience?: Millis | undefined;
  /** A SOCKS5 proxy, which then also resolves every name. */
  proxy?: URL | undefined;
  /** Looks up the names that strangers give us. */
  resolve?: Resolve | undefined;
}

/**
 * Makes outgoing connections: every call has a timeout and a size cap, and follows no redirect. It
 * uses `node:http`, because compiling the parser behind `fetch` takes 30 MB.
 */
export class Outbound {
  readonly patience: Millis;
  readonly #proxy: URL | undefined;
  readonly #agents: { plain: http.Agent; secure: https.Agent };
  readonly #publicOnly: boolean;
  #closed = false;

  constructor(options: OutboundOptions, publicOnly = false) {
    const { patience = DEFAULT_PATIENCE, proxy, resolve = askDns } = options;
    const guard = publicOnly ? { lookup: publicLookup(resolve) } : {};
    const settings = { keepAlive: true, timeout: KEEP_ALIVE, noDelay: true, ...guard };
    this.#publicOnly = publicOnly;
    this.patience = patience;
    this.#proxy = proxy;
    this.#agents = { plain: new http.Agent(settings), secure: new https.Agent(settings) };
    if (!proxy) return;
    this.#agents.plain.createConnection = this.#proxiedConnector(false);
    this.#agents.secure.createConnection = this.#proxiedConnector(true);
  }

  get isProxied(): boolean {
    return this.#proxy !== undefined;
  }

  async call(call: Call): Promise<Reply> {
    return this.#read(await this.#request(call, "gzip"), call);
  }

  /** A call whose status is what counts. A body that is too long, or breaks off, reads as empty. */
  async tell(call: Call): Promise<Reply> {
    const reply = await this.#request(call, "identity");
    return this.#read(reply, call).catch(() => ({
      ...headOf(reply),
      body: Buffer.of(),
      wireBytes: 0,
    }));
  }

  async #request(call: Call, encoding: string): Promise<IncomingMessage> {
    const { body, signal } = call;
    const url = new URL(call.url);
    if (this.#closed) throw new Error("stopped");
    if (this.#publicOnly && !mayBePublic(bareHost(url))) throw new NotPublicError();
    const secure = url.protocol === "https:";
    const request = (secure ? https : http).request(url, {
      agent: secure ? this.#agents.secure : this.#agents.plain,
      method: call.method ?? (body === undefined ? "GET" : "POST"),
      headers: { "user-agent": "belfry", "accept-encoding": encoding, ...call.headers },
      signal,
    });
    return new Promise((resolve, reject) => {
      let timer: NodeJS.Timeout | undefined;
      const allow = (time: Millis, complaint: string): void => {
        clearTimeout(timer);
        timer = setTimeout(() => {
          reject(new Error(complaint));
          request.destroy();
        }, time);
      };
      const sent = (): void => allow(call.patience ?? this.patience, "no reply in time");
      allow(this.patience + timeFor(body?.length ?? 0), "timed out while connecting");
      request.on("finish", sent).on("error", (error) => {
        clearTimeout(timer);
        reject(error);
      });
      request.on("response", (reply) => {
        clearTimeout(timer);
        request.off("finish", sent);
        resolve(reply);
      });
      request.end(body);
    });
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
    if (host.endsWith(".onion"))
      return Promise.reject(new Error("an onion name is reached only through Tor. Give --proxy"));
    return new Promise((resolve, reject) => {
      const socket = connect({ host, port, timeout: this.patience, noDelay: true });
      const giveUp = (): void => void socket.destroy(new Error("timed out while connecting"));
      socket.once("connect", () => resolve(socket.off("timeout", giveUp).setTimeout(0)));
      socket.once("timeout", giveUp).once("error", reject);
    });
  }

  async close(): Promise<void> {
    this.#closed = true;
    for (const agent of Object.values(this.#agents)) agent.destroy();
  }

  async #read(reply: IncomingMessage, { maxBytes, take }: Call): Promise<Reply> {
    const { patience } = this;
    const startedAt = performance.now();
    const chunks: Buffer[] = [];
    let [wireBytes, size] = [0, 0];
    async function* arriving(): AsyncGenerator<Buffer> {
      const silence = setTimeout(() => reply.destroy(new Error("the reply stalled")), patience);
      try {
        for await (const chunk of reply as AsyncIterable<Buffer>) {
          wireBytes += chunk.length;
          if (wireBytes > maxBytes) throw new TooLargeError(maxBytes);
          if (performance.now() - startedAt > patience + timeFor(wireBytes))
            throw new Error("the reply stalled");
          silence.refresh();
          yield chunk;
        }
      } finally {
        clearTimeout(silence);
      }
    }
    async function gather(body: AsyncIterable<Buffer>): Promise<void> {
      for await (const chunk of body) {
        size += chunk.length;
        noteReceived(chunk.length);
        if (size > maxBytes) throw new TooLargeError(maxBytes);
        if (take && reply.statusCode === 200) take(chunk);
        else chunks.push(chunk);
      }
    }
    if (reply.headers["content-encoding"] !== "gzip") await gather(arriving());
    else {
      await pipeline(arriving, createGunzip({ chunkSize: 65_536 }), gather).catch((error) => {
        // Some servers call an empty body gzipped.
        if (wireBytes > 0 || codeOf(error) !== "Z_BUF_ERROR") throw error;
      });
    }
    return { ...headOf(reply), body: Buffer.concat(chunks), wireBytes };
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

  #proxiedConnector(secure: boolean): http.Agent["createConnection"] {
    return (options, done) => {
      const { host, port, servername } = options as https.RequestOptions & { host: string };
      this.#open(host, Number(port)).then(
        (socket) => done?.(null, secure ? startTls({ socket, host, servername }) : socket),
        (error: Error) => done?.(error, undefined as unknown as Duplex),
      );
      return undefined;
    };
  }
}

const timeFor = (bytes: number): Millis => (bytes / SLOWEST_RATE) * SECOND;

/** The outgoing routes: through the proxy if there is one, direct, and to public addresses only. */
export class Routes {
  readonly usual: Outbound;
  readonly direct: Outbound;

  readonly #public: Outbound;

  constructor(options: OutboundOptions) {
    const { patience, proxy } = options;
    this.#public = new Outbound(options, true);
    this.usual = new Outbound({ patience, proxy });
    this.direct = proxy ? new Outbound({ patience }) : this.usual;
  }

  /** The route to a host. One that the operator did not name must have a public address. */
  to(host: string, trusted: boolean): Outbound {
    if (!trusted) return this.#public;
    return isLocalHost(host) ? this.direct : this.usual;
  }

  async close(): Promise<void> {
    await Promise.all([this.usual.close(), this.direct.close(), this.#public.close()]);
  }
}

function headOf({
  statusCode = 0,
  headers,
}: IncomingMessage): Pick<Reply, "status" | "headers" | "retryAfter"> {
  const given = String(headers["retry-after"]);
  // A date is measured against the server's own clock.
  const wait = Number(given) * SECOND || Date.parse(given) - Date.parse(String(headers.date));
  return { status: statusCode, headers, retryAfter: wait > 0 ? wait : undefined };
}

export class TooLargeError extends Error {
  constructor(maxBytes: number) {
    super(`the reply is larger than ${maxBytes} bytes`);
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
