import { randomInt } from "node:crypto";
import { lookup } from "node:dns/promises";
import ipaddr from "ipaddr.js";
import { LRUCache } from "lru-cache";
import type { PeerAddress } from "../../../../lib/bitcoin/p2p.ts";
import { type Clock, HOUR, MINUTE, type Millis, steadyNow } from "../../../../lib/clock.ts";
import { isPublicAddress } from "../../../net/address.ts";

/** Whoever tells us of addresses fills one bucket, so that nobody can crowd the others' out. */
const BUCKETS = 40;
const BUCKET_SIZE = 200;

/** How long an address is left alone after a connection ends, and after its peer misbehaved. */
const REST: Record<"usual" | "misbehaved", Millis> = { usual: MINUTE, misbehaved: 24 * HOUR };

/** The seeds are asked again this often, while no usable address is left. */
const RESEED: Millis = MINUTE;

export const nameOf = ({ host, port }: PeerAddress): string =>
  host.includes(":") ? `[${host}]:${port}` : `${host}:${port}`;

/** Addresses that one operator could easily hold together: an IPv4 /16, or an IPv6 /32. */
export function groupOf({ host }: PeerAddress): string {
  if (!ipaddr.isValid(host)) return host;
  const bytes = ipaddr.process(host).toByteArray();
  return bytes.slice(0, bytes.length === 4 ? 2 : 4).join(".");
}

export interface AddressBookParts {
  clock: Clock;
  seeds: PeerAddress[];
  /** Behind a proxy no name is looked up here. A seed is then dialled, as any node of its list. */
  isProxied: boolean;
  /** On a real network, a stranger must not make us dial our own machine or its neighbours. */
  publicOnly: boolean;
}

/** The addresses of anonymous peers, from DNS seeds and from other peers. It lives in memory. */
export class AddressBook {
  readonly #parts: AddressBookParts;
  readonly #fromSeeds = new Map<string, PeerAddress[]>();
  readonly #fromPeers = new LRUCache<string, PeerAddress[]>({ max: BUCKETS });
  readonly #restsUntil = new LRUCache<string, Millis>({ max: 5000 });
  #seeding: { at: Millis; done: Promise<unknown> } | undefined;

  constructor(parts: AddressBookParts) {
    this.#parts = parts;
  }

  heardOf(addresses: PeerAddress[], teller: PeerAddress): void {
    const earlier = this.#fromPeers.get(groupOf(teller)) ?? [];
    const all = [...earlier, ...addresses.filter((address) => this.#mayDial(address))];
    const distinct = new Map(all.map((address) => [nameOf(address), address]));
    this.#fromPeers.set(groupOf(teller), [...distinct.values()].slice(-BUCKET_SIZE));
  }

  rest(address: PeerAddress, why: keyof typeof REST): void {
    this.#restsUntil.set(nameOf(address), steadyNow(this.#parts.clock) + REST[why]);
  }

  /** A random address of a random bucket, outside the groups that are in use. */
  pick(groupsInUse: Set<string>): PeerAddress | undefined {
    const now = steadyNow(this.#parts.clock);
    const isFree = (address: PeerAddress): boolean =>
      !groupsInUse.has(groupOf(address)) && (this.#restsUntil.get(nameOf(address)) ?? now) <= now;
    const buckets = [...this.#fromSeeds.values(), ...this.#fromPeers.values()]
      .map((bucket) => bucket.filter(isFree))
      .filter((bucket) => bucket.length > 0);
    const bucket = buckets.length > 0 ? buckets[randomInt(buckets.length)] : undefined;
    return bucket?.[randomInt(bucket.length)];
  }

  /** Asks the seeds, unless they were asked a moment ago. */
  async seed(): Promise<void> {
    const at = steadyNow(this.#parts.clock);
    if (!this.#seeding || at - this.#seeding.at >= RESEED) {
      const done = Promise.allSettled(this.#parts.seeds.map((seed) => this.#ask(seed)));
      this.#seeding = { at, done };
    }
    await this.#seeding.done;
  }

  async #ask(seed: PeerAddress): Promise<void> {
    if (this.#parts.isProxied || ipaddr.isValid(seed.host))
      return void this.#fromSeeds.set(nameOf(seed), [seed]);
    const found = await lookup(seed.host, { all: true });
    const addresses = found.map(({ address }) => ({ host: address, port: seed.port }));
    const usable = addresses.filter((address) => this.#mayDial(address));
    this.#fromSeeds.set(nameOf(seed), usable.slice(0, BUCKET_SIZE));
  }

  #mayDial({ host, port }: PeerAddress): boolean {
    return port >= 1024 && (!this.#parts.publicOnly || isPublicAddress(host));
  }
}
