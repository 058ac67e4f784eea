import { LRUCache } from "lru-cache";
import type { Hash } from "../../../../lib/bitcoin/bytes.ts";
import { getData, MOST_REQUESTED } from "../../../../lib/bitcoin/p2p.ts";
import { type Clock, type Millis, SECOND, steadyNow } from "../../../../lib/clock.ts";
import { groupOf } from "./address-book.ts";
import { Misbehaved, type Peer } from "./peer.ts";
import type { PeerSet } from "./peer-set.ts";

/** At five transactions a second, both last for about an hour. */
const REMEMBERED = 20_000;
const KEPT_BYTES = 12_000_000;

/** A node announces about 14 transactions a second. An anonymous peer may go well above that. */
const FLOOD = { burst: 5000, perSecond: 50 };

interface Announced {
  /** The network group that announced it first. */
  group: string;
  isWitnessed: boolean;
  /** Those that have announced it and have yet to be asked for it. */
  holders: Peer[];
  state: "wanted" | "asked" | "fetched";
}

/**
 * The transactions that peers announce. Every one is fetched, once, so that no peer learns which are
 * of interest.
 *
 * We check no scripts, so a stranger could make up a spend of any coin. A transaction's contents
 * count only once peers of two network groups have announced it, or a peer that the user named. Its
 * txid counts at once, as only the real transaction has a listed trigger's txid.
 */
export class Announcements {
  readonly #clock: Clock;
  readonly #peers: PeerSet;
  readonly #entered: (txids: Hash[]) => void;
  readonly #announced = new LRUCache<Hash, Announced>({ max: REMEMBERED });
  readonly #bodies = new LRUCache<Hash, string>({
    maxSize: KEPT_BYTES,
    sizeCalculation: (body) => body.length + 100,
  });
  readonly #allowances = new WeakMap<Peer, { left: number; at: Millis }>();

  constructor(clock: Clock, peers: PeerSet, entered: (txids: Hash[]) => void) {
    this.#clock = clock;
    this.#peers = peers;
    this.#entered = entered;
  }

  /** A transaction's bytes, once they count. */
  witnessed(txid: Hash): Buffer | undefined {
    const body = this.#announced.peek(txid)?.isWitnessed && this.#bodies.peek(txid);
    return body ? Buffer.from(body, "latin1") : undefined;
  }

  announcedBy(peer: Peer, txids: Hash[]): void {
    const [group, isNamed] = [groupOf(peer.address), this.#peers.isNamed(peer)];
    if (!isNamed) this.#charge(peer, txids.length);
    for (const txid of txids) {
      const fresh: Announced = { group, isWitnessed: false, holders: [], state: "wanted" };
      const known = this.#announced.get(txid) ?? fresh;
      this.#announced.set(txid, known);
      known.isWitnessed ||= isNamed || known.group !== group;
      // Large transactions may have pushed it out before its second witness came.
      if (known.state === "fetched" && !this.#bodies.has(txid)) known.state = "wanted";
      if (known.state !== "fetched" && !known.holders.includes(peer)) known.holders.push(peer);
    }
    this.#entered(txids);
    this.#fetch(txids);
  }

  received(txid: Hash, bytes: Buffer): void {
    const known = this.#announced.peek(txid);
    if (!known || known.state === "fetched") return;
    Object.assign(known, { state: "fetched", holders: [] });
    this.#bodies.set(txid, bytes.toString("latin1"));
    if (known.isWitnessed) this.#entered([txid]);
  }

  /** Asks the next holder of each. If that one is slow or has none, the one after it is asked. */
  #fetch(txids: Hash[]): void {
    const requests = new Map<Peer, Hash[]>();
    for (const txid of txids) {
      const known = this.#announced.peek(txid);
      if (known?.state !== "wanted") continue;
      const holder = known.holders.find(({ isSlow }) => !isSlow) ?? known.holders[0];
      if (!holder) continue;
      Object.assign(known, {
        state: "asked",
        holders: known.holders.filter((one) => one !== holder),
      });
      if (!requests.has(holder)) requests.set(holder, []);
      requests.get(holder)?.push(txid);
    }
    for (const [peer, wanted] of requests) {
      while (wanted.length > 0) {
        const some = wanted.splice(0, MOST_REQUESTED);
        const turn = new Promise(
          (next) => void peer.ask(getData("tx", some), () => next(false)).then(next),
        );
        void turn.then(() => this.#askOthers(some));
      }
    }
  }

  #askOthers(txids: Hash[]): void {
    for (const txid of txids) {
      const known = this.#announced.peek(txid);
      if (known?.state === "asked") known.state = "wanted";
    }
    this.#fetch(txids);
  }

  #charge(peer: Peer, count: number): void {
    const now = steadyNow(this.#clock);
    const { left, at } = this.#allowances.get(peer) ?? { left: FLOOD.burst, at: now };
    const earned = Math.min(left + ((now - at) / SECOND) * FLOOD.perSecond, FLOOD.burst);
    if (count > earned) throw new Misbehaved("it floods us with announcements");
    this.#allowances.set(peer, { left: earned - count, at: now });
  }
}
