import { isIP, type Socket } from "node:net";
import { connect as startTls } from "node:tls";
import { z } from "zod";
import type { Millis } from "../../../../lib/clock.ts";
import { oneLine } from "../../../../lib/text.ts";
import { bareHost } from "../../../net/address.ts";
import type { ServerParts } from "../kind.ts";
import type { Link } from "../link.ts";

/** The longest history that ElectrumX gives, and the largest transaction in hex, take 8 MB. */
const LONGEST_LINE = 16_000_000;

/** While other replies keep coming, one request may take this many times the usual patience. */
const MOST_PATIENCE = 4;

const PROTOCOLS = ["1.4", "1.6"];

const NEWLINE = 0x0a;

const messageSchema = z.object({
  id: z.number().nullish(),
  method: z.string().optional(),
  params: z.unknown().optional(),
  result: z.unknown().optional(),
  // Esplora's Electrum server gives a bare string.
  error: z.union([z.string(), z.object({ code: z.number(), message: z.string() })]).nullish(),
});

/** The server answered a request with an error. */
export class Refused extends Error {
  readonly code: number;
  /** In full. It may name what is watched, which `message` does not. */
  readonly said: string;

  constructor(method: string, code: number, said: string) {
    super(`it refused ${method} (${oneLine(said.replace(/[0-9a-f]{64,}/gi, "…"), 120)})`);
    this.code = code;
    this.said = said;
  }
}

/** A reply was overdue or oversized, which ends the connection. Any waiting request may be the cause. */
export class Unanswered extends Error {}

interface Pending {
  method: string;
  resolve(result: unknown): void;
  reject(error: Error): void;
}

export interface ConnectionParts extends ServerParts {
  /** The SHA-256 of the one certificate to trust, in lower-case hex. */
  fingerprint: string | undefined;
}

/** One session with an Electrum server: JSON-RPC, one message to a line. */
export class Connection implements Link {
  readonly ended: Promise<never>;
  /** As the server names its software. */
  software = "";
  readonly #socket: Socket;
  readonly #notified: (method: string, params: unknown) => void;
  readonly #pending = new Map<number, Pending>();
  readonly #silence: NodeJS.Timeout;
  readonly #longestWait: Millis;
  #lastId = 0;
  #hasSpoken = false;

  static async open(
    parts: ConnectionParts,
    notified: (method: string, params: unknown) => void,
  ): Promise<Connection> {
    const { url, outbound, signal } = parts;
    const plain = await outbound.dial(bareHost(url), Number(url.port), signal);
    const socket = url.protocol === "ssl:" ? await secure(plain, parts) : plain;
    const connection = new Connection(socket, parts, notified);
    try {
      const greeting = await connection.call("server.version", ["belfry", PROTOCOLS]);
      connection.software = Array.isArray(greeting)
        ? oneLine(greeting.join(", protocol "), 80)
        : "";
      return connection;
    } catch (error) {
      connection.close();
      if (error instanceof Refused)
        throw new Error(`${error.message}. Belfry speaks protocols ${PROTOCOLS.join(" to ")}`);
      throw error;
    }
  }

  private constructor(
    socket: Socket,
    { outbound, signal }: ConnectionParts,
    notified: (method: string, params: unknown) => void,
  ) {
    this.#socket = socket;
    this.#notified = notified;
    this.#longestWait = MOST_PATIENCE * outbound.patience;
    this.#silence = setTimeout(() => {
      if (this.#pending.size > 0) this.#giveUp();
    }, outbound.patience).unref();
    signal.addEventListener("abort", this.close);
    if (signal.aborted) this.close();
    this.ended = this.#read().catch((error: Error) => {
      signal.removeEventListener("abort", this.close);
      clearTimeout(this.#silence);
      socket.destroy();
      for (const { reject } of this.#pending.values()) reject(error);
      this.#pending.clear();
      throw error;
    });
    // Only a source that listens waits for this.
    this.ended.catch(() => {});
  }

  call(method: string, params: unknown[]): Promise<unknown> {
    if (this.#socket.destroyed) return Promise.reject(new Error("it hung up"));
    if (this.#pending.size === 0) this.#silence.refresh();
    const id = ++this.#lastId;
    this.#socket.write(`${JSON.stringify({ jsonrpc: "2.0", id, method, params })}\n`);
    const deadline = setTimeout(() => this.#giveUp(), this.#longestWait).unref();
    return new Promise((resolve, reject) =>
      this.#pending.set(id, { method, resolve, reject }),
    ).finally(() => clearTimeout(deadline));
  }

  readonly close = (): void => void this.#socket.destroy(new Error("the connection was closed"));

  ping(): void {
    // A request that goes unanswered ends the connection, so one that is waiting serves as the ping.
    if (this.#pending.size === 0) this.call("server.ping", []).catch(() => {});
  }

  #giveUp(): void {
    this.#socket.destroy(new Unanswered("no reply in time"));
  }

  async #read(): Promise<never> {
    let [pieces, size]: [Buffer[], number] = [[], 0];
    for await (let chunk of this.#socket as AsyncIterable<Buffer>) {
      this.#hasSpoken = true;
      for (let end = chunk.indexOf(NEWLINE); end >= 0; end = chunk.indexOf(NEWLINE)) {
        this.#receive(Buffer.concat([...pieces, chunk.subarray(0, end)]).toString());
        [pieces, size, chunk] = [[], 0, chunk.subarray(end + 1)];
      }
      if (chunk.length === 0) continue;
      // A long reply may take its time. Notifications alone must not excuse a missing one.
      this.#silence.refresh();
      pieces.push(chunk);
      size += chunk.length;
      if (size > LONGEST_LINE) throw new Unanswered("it sent an oversized message");
    }
    const hint = this.#hasSpoken ? "" : " at once. Is this its port for tcp://, or for ssl://?";
    throw new Error(`it hung up${hint}`);
  }

  #receive(line: string): void {
    const message = messageSchema.safeParse(parseJson(line)).data;
    if (!message) throw new Error("it does not answer as an Electrum server does");
    const { id, method, params, result, error } = message;
    if (method !== undefined) return void this.#notified(method, params);
    const pending = this.#pending.get(id ?? 0);
    if (!pending) return;
    this.#pending.delete(id ?? 0);
    this.#silence.refresh();
    if (!error) pending.resolve(result);
    else if (typeof error === "string") pending.reject(new Refused(pending.method, 0, error));
    else pending.reject(new Refused(pending.method, error.code, error.message));
  }
}

function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

/** Nothing is sent before the certificate is known to be the pinned one, or signed by an authority. */
function secure(plain: Socket, { url, fingerprint, outbound }: ConnectionParts): Promise<Socket> {
  const host = bareHost(url);
  const options = { host, ...(!isIP(host) && { servername: host }), rejectUnauthorized: false };
  const socket = startTls({ ...options, socket: plain });
  return new Promise((resolve, reject) => {
    const fail = (reason: string): void => {
      socket.destroy();
      reject(new Error(reason));
    };
    const noTls = (): void => fail("it does not speak TLS. Is this its port for tcp://?");
    socket.setTimeout(outbound.patience, noTls).on("error", noTls).once("close", noTls);
    socket.once("secureConnect", () => {
      socket.setTimeout(0).off("close", noTls);
      const shown = socket.getPeerCertificate().fingerprint256?.replaceAll(":", "").toLowerCase();
      if (fingerprint === undefined ? socket.authorized : shown === fingerprint) resolve(socket);
      else if (fingerprint === undefined)
        fail(
          `its certificate is not trusted. If it is your server's, add ?fingerprint=${shown} to the URL`,
        );
      else
        fail(
          `its certificate is not the one in the URL. If you renewed it, change that to ?fingerprint=${shown}`,
        );
    });
  });
}
