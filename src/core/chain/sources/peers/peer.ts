import { randomBytes } from "node:crypto";
import type { Socket } from "node:net";
import type { LinkedHeader } from "../../../../lib/bitcoin/header-tree.ts";
import type { Network } from "../../../../lib/bitcoin/networks.ts";
import {
  frame,
  type PeerAddress,
  type PeerMessage,
  parseVersion,
  SERVICES,
  unframe,
  versionPayload,
} from "../../../../lib/bitcoin/p2p.ts";
import { type Millis, SECOND } from "../../../../lib/clock.ts";
import type { Outbound } from "../../../net/outbound.ts";
import type { Runtime } from "../../../scheduler/loop.ts";
import type { Link } from "../link.ts";

/** A peer that owes an answer is checked this many times within the connection's patience. */
const CHECKS = 5;

/** With fewer bytes between two checks, it is not sending a block, whatever else it says. */
const LEAST_PROGRESS = 15_000;

/** However steadily it sends, it has to answer within this many checks. */
const MOST_CHECKS = 60;

/** A peer that leaves so many bytes unread, or requests unanswered, is not reading. */
const MOST_UNSENT = 4_000_000;
const MOST_REQUESTS = 2000;

export interface PeerParts extends Runtime {
  network: Network;
  outbound: Outbound;
  address: PeerAddress;
  userAgent?: string;
}

/** The peer sent what no honest node would. */
export class Misbehaved extends Error {}

/** One P2P connection. It greets, answers pings, and passes every other message on. */
export class Peer implements Link {
  readonly address: PeerAddress;
  readonly ended: Promise<never>;
  /** From its `version`. */
  services = 0n;
  startHeight = 0;
  /** The last header of its chain that we have. */
  tip: LinkedHeader | undefined;
  /** The lowest fee rate that it relays, in sat/vB. */
  leastRate = 0;
  /** Whether an answer is overdue, so that another peer should be asked first. */
  isSlow = false;
  readonly #parts: PeerParts;
  readonly #socket: Socket;
  /** By the nonce of the ping that follows each request. */
  readonly #requests = new Map<string, (answered: boolean) => void>();
  #heard = 0;
  #greeted = (): void => {};

  /** Resolves after the handshake. If `receive` throws, the connection ends with that error. */
  static async connect(
    parts: PeerParts,
    receive: (peer: Peer, message: PeerMessage) => void,
  ): Promise<Peer> {
    const { outbound, address, signal, clock, userAgent = "" } = parts;
    const socket = await outbound.dial(address.host, address.port, signal);
    const peer = new Peer(parts, socket, receive);
    const timer = setTimeout(() => peer.drop("it does not greet us"), outbound.patience);
    peer.send("version", versionPayload(userAgent, Math.floor(clock.now() / SECOND)));
    const greeting = new Promise<void>((resolve) => {
      peer.#greeted = resolve;
    });
    await Promise.race([greeting, peer.ended]).finally(() => clearTimeout(timer));
    return peer;
  }

  private constructor(
    parts: PeerParts,
    socket: Socket,
    receive: (peer: Peer, message: PeerMessage) => void,
  ) {
    this.address = parts.address;
    this.#parts = parts;
    this.#socket = socket;
    parts.signal.addEventListener("abort", this.close);
    this.ended = this.#read(receive).finally(() => {
      parts.signal.removeEventListener("abort", this.close);
      socket.destroy();
      for (const finish of this.#requests.values()) finish(false);
    });
    // Whoever closes a connection need not wait for it.
    this.ended.catch(() => {});
  }

  get isOpen(): boolean {
    return !this.#socket.destroyed;
  }

  /** Whether it keeps every block, and not only the last 288. */
  get isArchival(): boolean {
    return (this.services & SERVICES.network) !== 0n;
  }

  send(command: string, payload?: Buffer): void {
    if (this.#socket.writableLength > MOST_UNSENT) this.drop("it does not read what we send");
    if (this.isOpen) this.#socket.write(frame(this.#parts.network.magic, command, payload));
  }

  /**
   * Sends a request and then a ping. A node handles messages in order, so its pong shows that it has
   * sent all that it is going to. Resolves to false if the connection ends first, as it does when the
   * peer stalls. `onSlow` is called well before that.
   */
  ask(message: PeerMessage | undefined, onSlow = (): void => {}): Promise<boolean> {
    if (this.#requests.size >= MOST_REQUESTS) this.drop("it leaves too much unanswered");
    if (!this.isOpen) return Promise.resolve(false);
    const nonce = randomBytes(8);
    if (message) this.send(message.command, message.payload);
    this.send("ping", nonce);
    const period: Millis = this.#parts.outbound.patience / CHECKS;
    let [checks, idleChecks, read, isLate] = [0, 0, this.#socket.bytesRead, false];
    const watchdog = setInterval(() => {
      const isIdle = this.#socket.bytesRead - read < LEAST_PROGRESS;
      read = this.#socket.bytesRead;
      checks++;
      if (isIdle) idleChecks++;
      // Its bytes may be filler, so they keep the connection open but make nobody wait for long.
      if (!isLate && (isIdle || checks >= CHECKS)) {
        [isLate, this.isSlow] = [true, true];
        onSlow();
      }
      if (idleChecks >= CHECKS || checks >= MOST_CHECKS) this.drop("it stalls");
    }, period);
    return new Promise((resolve) => {
      this.#requests.set(nonce.toString("hex"), (answered) => {
        clearInterval(watchdog);
        this.#requests.delete(nonce.toString("hex"));
        resolve(answered);
      });
    });
  }

  drop(reason: string | Error): void {
    this.#socket.destroy(typeof reason === "string" ? new Error(reason) : reason);
  }

  readonly close = (): void => this.drop("the connection was closed");

  heard(): number {
    return this.#heard;
  }

  ping(): void {
    this.send("ping", randomBytes(8));
  }

  async #read(receive: (peer: Peer, message: PeerMessage) => void): Promise<never> {
    const { magic, name } = this.#parts.network;
    for await (const message of unframe(magic, this.#socket)) {
      const { command, payload } = message;
      this.#heard++;
      if (command === "version") {
        Object.assign(this, parseVersion(payload));
        this.send("verack");
      } else if (command === "verack") this.#greeted();
      else if (command === "ping") this.send("pong", payload.subarray(0, 8));
      else if (command === "pong") this.#ponged(payload);
      // We have no chain to give.
      else if (command === "getheaders") this.send("headers", Buffer.of(0));
      else receive(this, message);
    }
    const hint = this.#heard > 0 ? "" : ` at once; is this its ${name} P2P port?`;
    throw new Error(`it hung up${hint}`);
  }

  #ponged(nonce: Buffer): void {
    this.#requests.get(nonce.toString("hex", 0, 8))?.(true);
    if (this.#requests.size === 0) this.isSlow = false;
  }
}
