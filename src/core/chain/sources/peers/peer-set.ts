import { MalformedError } from "../../../../lib/bitcoin/bytes.ts";
import {
  type PeerAddress,
  type PeerMessage,
  parseAddresses,
  parseFeeFilter,
  SERVICES,
} from "../../../../lib/bitcoin/p2p.ts";
import { backoff, MINUTE, type Millis, SECOND, sleep, steadyNow } from "../../../../lib/clock.ts";
import { reasonOf } from "../../../../lib/errors.ts";
import type { Runtime } from "../../../scheduler/loop.ts";
import { type AddressBook, groupOf, nameOf } from "./address-book.ts";
import { Misbehaved, Peer, type PeerParts } from "./peer.ts";

/** Anonymous peers to keep, and how many of them may lack old blocks. */
const WANTED = 6;
const MOST_PRUNED = 3;

const CHECK_PERIOD: Millis = 20 * SECOND;

export interface PeerHandlers {
  joined(peer: Peer): void;
  received(peer: Peer, message: PeerMessage): void;
  /** Called for each peer every `CHECK_PERIOD`. */
  check(peer: Peer): Promise<unknown>;
}

export interface PeerSetParts extends Runtime {
  named: PeerParts[];
  /** Present with `p2p:auto`. */
  anonymous: { book: AddressBook; parts: Omit<PeerParts, "address"> } | undefined;
}

/** Keeps the named peers connected, and several anonymous ones from different network groups. */
export class PeerSet {
  /** Why each named peer is not connected, and under "auto", why the last anonymous one left. */
  readonly failures = new Map<string, string>();
  readonly #parts: PeerSetParts;
  readonly #handlers: PeerHandlers;
  readonly #peers = new Set<Peer>();
  readonly #groupsInUse = new Set<string>();
  #running: Promise<unknown> | undefined;

  constructor(parts: PeerSetParts, handlers: PeerHandlers) {
    this.#parts = parts;
    this.#handlers = handlers;
  }

  /** Connects at the first call, and resolves when the tower stops. */
  run(): Promise<unknown> {
    const { named, anonymous } = this.#parts;
    this.#running ??= Promise.all([
      ...named.map((parts) => this.#keepNamed(parts)),
      ...(anonymous ? Array.from({ length: WANTED }, () => this.#keepAnonymous(anonymous)) : []),
    ]);
    return this.#running;
  }

  /** Those that answer promptly come first, and among them the user's own. */
  get all(): Peer[] {
    const rank = (peer: Peer): number => 2 * Number(peer.isSlow) + Number(!this.isNamed(peer));
    return [...this.#peers].filter(({ isOpen }) => isOpen).sort((a, b) => rank(a) - rank(b));
  }

  /** Whether there is no point in waiting for a connection. */
  get haveAllFailed(): boolean {
    const { named, anonymous } = this.#parts;
    return !anonymous && named.every(({ address }) => this.failures.has(nameOf(address)));
  }

  isNamed({ address }: Peer): boolean {
    return this.#parts.named.some((parts) => parts.address === address);
  }

  async #keepNamed(parts: PeerParts): Promise<void> {
    const { clock, signal, log } = this.#parts;
    const name = nameOf(parts.address);
    let complainedAt = Number.NEGATIVE_INFINITY;
    for (let failures = 1; !signal.aborted; failures++) {
      const startedAt = steadyNow(clock);
      const reason = reasonOf(await this.#hold(parts));
      if (signal.aborted) return;
      this.failures.set(name, reason);
      if (steadyNow(clock) - startedAt > MINUTE) failures = 1;
      if (steadyNow(clock) - complainedAt >= MINUTE) {
        log.warn(`Cannot use the ${parts.network.name} peer at ${name}: ${reason}. Still trying.`);
        complainedAt = steadyNow(clock);
      }
      await sleep(clock, backoff(failures, SECOND / 2, 5 * SECOND), signal);
    }
  }

  async #keepAnonymous({ book, parts }: NonNullable<PeerSetParts["anonymous"]>): Promise<void> {
    const { clock, signal, log } = this.#parts;
    while (!signal.aborted) {
      if (!book.pick(this.#groupsInUse)) await book.seed();
      const address = book.pick(this.#groupsInUse);
      if (address) {
        this.#groupsInUse.add(groupOf(address));
        const error = await this.#hold({ ...parts, address });
        this.#groupsInUse.delete(groupOf(address));
        const misbehaved = error instanceof Misbehaved || error instanceof MalformedError;
        book.rest(address, misbehaved ? "misbehaved" : "usual");
        this.failures.set("auto", `the last that was tried: ${reasonOf(error)}`);
        log.debug(`Left the peer at ${nameOf(address)}: ${reasonOf(error)}.`);
      } else if (!this.failures.has("auto")) this.failures.set("auto", "no seed names a peer");
      await sleep(clock, SECOND / 2, signal);
    }
  }

  /** Uses one connection for as long as it lasts. Returns the error that ended it. */
  async #hold(parts: PeerParts): Promise<unknown> {
    const { clock } = this.#parts;
    const over = new AbortController();
    let peer: Peer | undefined;
    try {
      peer = await Peer.connect(parts, (from, message) => this.#receive(from, message));
      this.#admit(peer);
      const checking = async (checked: Peer): Promise<void> => {
        for (await sleep(clock, CHECK_PERIOD, over.signal); checked.isOpen; ) {
          await this.#handlers.check(checked);
          await sleep(clock, CHECK_PERIOD, over.signal);
        }
        await checked.ended;
      };
      return await Promise.race([peer.ended, checking(peer)]);
    } catch (error) {
      return error;
    } finally {
      peer?.close();
      over.abort();
      if (peer) this.#peers.delete(peer);
    }
  }

  #admit(peer: Peer): void {
    const hasBlocks = peer.isArchival || (peer.services & SERVICES.recentBlocks) !== 0n;
    if (!hasBlocks || !(peer.services & SERVICES.witness)) throw new Error("it serves no blocks");
    if (!this.isNamed(peer)) {
      const pruned = this.all.filter((other) => !other.isArchival && !this.isNamed(other));
      if (!peer.isArchival && pruned.length >= MOST_PRUNED) throw new Error("it lacks old blocks");
      peer.send("getaddr");
    }
    this.failures.delete(nameOf(peer.address));
    this.#peers.add(peer);
    this.#handlers.joined(peer);
  }

  #receive(peer: Peer, message: PeerMessage): void {
    const { command, payload } = message;
    if (command === "feefilter") peer.leastRate = parseFeeFilter(payload);
    else if (command === "addr") this.#heardOf(parseAddresses(payload), peer);
    else this.#handlers.received(peer, message);
  }

  #heardOf(addresses: (PeerAddress & { services: bigint })[], teller: Peer): void {
    const useful = addresses.filter(({ services }) => services & SERVICES.witness);
    const bare = useful.map(({ host, port }) => ({ host, port }));
    this.#parts.anonymous?.book.heardOf(bare, teller.address);
  }
}
