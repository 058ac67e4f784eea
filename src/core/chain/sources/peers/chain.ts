import { EventEmitter, once } from "node:events";
import { LRUCache } from "lru-cache";
import { parseHeader, scanBlock } from "../../../../lib/bitcoin/block.ts";
import type { Hash } from "../../../../lib/bitcoin/bytes.ts";
import {
  ancestorAt,
  HeaderTree,
  type LinkedHeader,
  locatorOf,
} from "../../../../lib/bitcoin/header-tree.ts";
import { type Network, REGTEST_GENESIS } from "../../../../lib/bitcoin/networks.ts";
import { getData, getHeaders, MOST_HEADERS } from "../../../../lib/bitcoin/p2p.ts";
import type { PeerNetwork } from "../../../../lib/bitcoin/peer-networks.ts";
import { type Clock, MINUTE, type Millis, steadyNow } from "../../../../lib/clock.ts";
import { Misbehaved, type Peer } from "./peer.ts";
import type { PeerSet } from "./peer-set.ts";

/** How many of the newest blocks are kept in memory, and so can be searched for a new vault. */
export const RECENT_BLOCKS = 12;

/** A pruned peer promises only so many blocks, and hangs up if it is asked for an older one. */
const PRUNED_DEPTH = 288;

/** An anonymous peer is replaced once it has trailed by so many blocks for so long. */
const LAG = { blocks: 2, time: 2 * MINUTE };

/** After so many `headers` in a row that join nothing of ours, a peer is on another chain. */
const MOST_UNCONNECTED = 8;

export interface PeerChainParts {
  network: Network;
  checkpoint: PeerNetwork["checkpoint"] | undefined;
  clock: Clock;
  peers: PeerSet;
  /** Called when the best tip may have changed. */
  moved(): void;
}

interface Sync {
  /** Set while it has more headers to give than it has sent. */
  isBehind: boolean;
  unconnected: number;
  /** Blocks that it has announced since we last had all its headers. */
  announcements: number;
  trailsSince?: Millis | undefined;
}

/** The chain as the peers show it: their headers, the tip with the most work, and its blocks. */
export class PeerChain {
  /** Emits "headers" when a peer has sent all that it has. */
  readonly events = new EventEmitter().setMaxListeners(0);
  tree: HeaderTree | undefined;
  readonly #parts: PeerChainParts;
  readonly #syncs = new WeakMap<Peer, Sync>();
  readonly #recent = new LRUCache<Hash, Buffer>({ max: RECENT_BLOCKS + 1 });
  /** Emits each block that arrives under its hash, while somebody waits for it. */
  readonly #arrivals = new EventEmitter().setMaxListeners(0);
  #best: LinkedHeader | undefined;

  constructor(parts: PeerChainParts) {
    this.#parts = parts;
  }

  /** The tip with the most work among the connected peers'. Of equals, the one that came first. */
  get best(): LinkedHeader | undefined {
    let best: LinkedHeader | undefined;
    for (const { tip } of this.#parts.peers.all) {
      if (!tip || (best && tip.work < best.work)) continue;
      if (!best || tip.work > best.work || tip === this.#best) best = tip;
    }
    this.#best = best ?? this.#best;
    return best;
  }

  /** Whether some peer has sent all its headers. */
  get isSynced(): boolean {
    return this.#parts.peers.all.some((peer) => peer.tip && !this.#syncOf(peer).isBehind);
  }

  joined(peer: Peer): void {
    peer.send("sendheaders");
    void this.askForHeaders(peer);
  }

  /** The locator starts below our tip, so that a peer that is level with us has something to send. */
  askForHeaders(peer: Peer, from = this.#best?.parent ?? this.tree?.checkpoint): Promise<boolean> {
    const { checkpoint } = this.#parts;
    if (from) return peer.ask(getHeaders(locatorOf(from)));
    // With no locator a peer sends just the header that is named. With an unknown one, its first.
    return peer.ask(checkpoint ? getHeaders([], checkpoint.hash) : getHeaders([REGTEST_GENESIS]));
  }

  /** A peer that repeats its announcement gets no second request while the first is open. */
  blockAnnounced(peer: Peer): void {
    const sync = this.#syncOf(peer);
    sync.announcements++;
    const ask = async (): Promise<void> => {
      for (let covered = 0; covered < sync.announcements && peer.isOpen; ) {
        covered = sync.announcements;
        await this.askForHeaders(peer);
      }
      sync.announcements = 0;
    };
    if (sync.announcements === 1) void ask();
  }

  /** Also shows that the line is alive. */
  async check(peer: Peer): Promise<void> {
    const { clock, peers } = this.#parts;
    const [best, sync] = [this.best, this.#syncOf(peer)];
    await (peer.tip && peer.tip === best ? peer.ask(undefined) : this.askForHeaders(peer));
    const trails = best && best.height - (peer.tip?.height ?? 0) >= LAG.blocks;
    sync.trailsSince = trails || !peer.tip ? (sync.trailsSince ?? steadyNow(clock)) : undefined;
    const hasLasted = steadyNow(clock) - (sync.trailsSince ?? steadyNow(clock)) >= LAG.time;
    if (hasLasted && !peers.isNamed(peer)) peer.drop("it lags behind the others");
  }

  receiveHeaders(peer: Peer, headers: Buffer[]): void {
    const [first] = headers;
    if (!first) return;
    const tree = this.tree ?? this.#begin(first);
    const sync = this.#syncOf(peer);
    let last: LinkedHeader | undefined;
    for (const bytes of headers) {
      const header = tree?.add(bytes, this.#parts.clock.now());
      if (last && header?.parent !== last) throw new Misbehaved("its headers do not form a chain");
      last = header;
      if (!last) break;
    }
    sync.unconnected = last ? 0 : sync.unconnected + 1;
    if (sync.unconnected > MOST_UNCONNECTED) throw new Misbehaved("it is on another chain");
    if (!last) return void this.askForHeaders(peer);
    peer.tip = last;
    sync.isBehind = headers.length === MOST_HEADERS || last === tree?.checkpoint;
    tree?.prune(this.best ?? last);
    if (sync.isBehind) return void this.askForHeaders(peer, last);
    this.events.emit("headers");
    this.#parts.moved();
  }

  receiveBlock(bytes: Buffer): void {
    const { hash } = parseHeader(bytes);
    if (this.#arrivals.listenerCount(hash) === 0) return;
    // It throws for a block that was tampered with, which ends that peer's connection.
    scanBlock(bytes);
    this.#arrivals.emit(hash, bytes);
  }

  /** Asks one peer after another. One that is slow is not waited for, but may still deliver. */
  async block(hash: Hash): Promise<Buffer | undefined> {
    const kept = this.#recent.get(hash);
    if (kept) return kept;
    const header = this.tree?.find(hash);
    const depth = header ? (this.best?.height ?? 0) - header.height : Number.POSITIVE_INFINITY;
    const peers = this.#parts.peers.all.filter((peer) => peer.isArchival || depth < PRUNED_DEPTH);
    const over = new AbortController();
    let bytes: Buffer | undefined;
    const arrival = once(this.#arrivals, hash, over).then(
      ([block]) => {
        bytes = block as Buffer;
      },
      () => {},
    );
    const answers: Promise<boolean>[] = [];
    for (const peer of peers) {
      const claimsIt = header && peer.tip && ancestorAt(peer.tip, header.height) === header;
      const turn = new Promise<unknown>((next) => {
        answers.push(peer.ask(getData("block", [hash]), () => next(false)));
        void answers.at(-1)?.then(next);
      });
      const hasAnswered = await Promise.race([arrival, turn]);
      if (bytes) break;
      // A node need not serve a branch that it has just left, so this earns no ban.
      if (hasAnswered && claimsIt) peer.drop("it withholds a block that it announced");
    }
    await Promise.race([arrival, Promise.all(answers)]);
    over.abort();
    if (bytes && depth < RECENT_BLOCKS) this.#recent.set(hash, bytes);
    if (bytes || peers.length === 0 || (await Promise.all(answers)).includes(true)) return bytes;
    throw new Error("every peer that was asked for a block stalled or hung up");
  }

  #begin(header: Buffer): HeaderTree | undefined {
    const { network, checkpoint } = this.#parts;
    const { hash, previous } = parseHeader(header);
    if (!checkpoint) this.tree = new HeaderTree(network, { hash: previous, height: 0 });
    else if (hash === checkpoint.hash)
      this.tree = new HeaderTree(network, { ...checkpoint, header });
    return this.tree;
  }

  #syncOf(peer: Peer): Sync {
    const sync = this.#syncs.get(peer) ?? { isBehind: true, unconnected: 0, announcements: 0 };
    this.#syncs.set(peer, sync);
    return sync;
  }
}
