import { once } from "node:events";
import { setTimeout } from "node:timers/promises";
import type { Hash } from "../../../../lib/bitcoin/bytes.ts";
import { ancestorAt, type LinkedHeader } from "../../../../lib/bitcoin/header-tree.ts";
import type { Network, NetworkName } from "../../../../lib/bitcoin/networks.ts";
import {
  type PeerAddress,
  type PeerMessage,
  parseHeaders,
  parseInventory,
} from "../../../../lib/bitcoin/p2p.ts";
import { PEER_NETWORKS } from "../../../../lib/bitcoin/peer-networks.ts";
import { type ScannedTx, scanTransaction } from "../../../../lib/bitcoin/transaction.ts";
import { type Millis, SECOND } from "../../../../lib/clock.ts";
import { SetupError } from "../../../../lib/errors.ts";
import type { Finding } from "../../../../lib/finding.ts";
import { counted } from "../../../../lib/text.ts";
import { bareHost } from "../../../net/address.ts";
import type { Urgency } from "../../../net/scheduler.ts";
import { urlOf } from "../../../net/typed-url.ts";
import type { PackageReport } from "../../reception.ts";
import { type ServerParts, type SourceKind, takeDirect } from "../kind.ts";
import type { Limit, LookBack, News, Source, Tip } from "../source.ts";
import { AddressBook, groupOf } from "./address-book.ts";
import { Announcements } from "./announcements.ts";
import { PeerChain, RECENT_BLOCKS } from "./chain.ts";
import { Peer, type PeerParts } from "./peer.ts";
import { PeerSet } from "./peer-set.ts";
import { Relay } from "./relay.ts";

const AUTO = "auto";

const NOT_RELAYED = "no other peer announced the transaction back, and peers give no reason";

const BLIND_SPOTS: Limit[] = [
  {
    kind: "the past",
    text: `Peers cannot be asked about the past. A spend from more than ${RECENT_BLOCKS} blocks before a vault was added is never seen, and a wallet shows no history. Add a source of another kind.`,
    vaults: "all",
  },
  {
    kind: "the earlier mempool",
    text: "Peers do not show what entered the mempool while Belfry was not connected. Such a spend rings once it is mined.",
  },
  {
    kind: "fee estimates",
    text: "Peers give no fee estimates. A rescue pays what they ask for relay, and more as its deadline nears.",
  },
];

const NO_WITNESS: Limit = {
  kind: "one peer",
  text: "Only one peer is connected. An unlisted spend rings only once it is mined, and no rescue can be seen to relay.",
  isProblem: true,
};

function parseAddress(text: string, usualPort?: number): PeerAddress | undefined {
  const url = urlOf(`p2p://${text}`);
  const port = Number(url?.port || usualPort);
  return url?.hostname && port && !url.pathname ? { host: bareHost(url), port } : undefined;
}

/** `auto`, or `host:port`. All of a network's make one source, as peers vouch for each other. */
export const p2p: SourceKind = (address, networkName) => {
  const url = urlOf(`p2p://${address}`);
  if (!url || (url.host !== AUTO && !parseAddress(url.host + url.pathname)))
    throw new SetupError("write it as p2p:auto or p2p:<host>:<port>");
  const isAuto = url.host === AUTO;
  const direct = takeDirect(url, { isNode: !isAuto });
  const [stray] = [...url.searchParams.keys()].filter((name) => !isAuto || name !== "seeds");
  if (stray) throw new SetupError(`p2p takes proxy, and with auto also seeds, but not "${stray}"`);
  if (isAuto) seedsOf(url, networkName);
  return {
    url,
    direct,
    budget: undefined,
    joins: true,
    open: (parts, network, all = [parts]) => new PeerSource(all, network),
  };
};

function seedsOf(url: URL, network: NetworkName): PeerAddress[] {
  const known = PEER_NETWORKS[network];
  const names = url.searchParams.get("seeds")?.split(",") ?? known?.seeds;
  if (!names) throw new SetupError(`${network} has no seeds. Name its peers as p2p:<host>:<port>`);
  const seeds = names.map((name) => parseAddress(name, known?.port));
  if (seeds.every((seed) => seed !== undefined)) return seeds;
  throw new SetupError("seeds must be <host>:<port>, with commas between them");
}

/** Bitcoin's own network, through peers that are named or found. */
class PeerSource implements Source {
  readonly name = "p2p";
  readonly unmetered = true;
  readonly isLimited = false;
  /** Peers announce their blocks, and asking for the tip costs no request. */
  readonly tipPeriod: Millis = SECOND;
  readonly mempoolPeriod: Millis = 2 * SECOND;
  readonly historySources = [];
  readonly replayDepth = RECENT_BLOCKS;
  readonly #parts: ServerParts;
  readonly #network: Network;
  readonly #peers: PeerSet;
  readonly #chain: PeerChain;
  readonly #relay: Relay;
  #news: News | undefined;
  /** Only a source that listens fetches transactions. */
  #announcements: Announcements | undefined;

  constructor(all: ServerParts[], network: Network) {
    const parts = all[0] as ServerParts;
    const { clock, outbound } = parts;
    const auto = all.find(({ url }) => url.host === AUTO);
    const named = all
      .filter((one) => one.url.host !== AUTO)
      .map(
        (one): PeerParts => ({
          ...one,
          network,
          address: parseAddress(one.url.host) as PeerAddress,
        }),
      );
    const anonymous = auto && { parts: { ...auto, network }, book: bookFor(auto, network) };
    this.#parts = parts;
    this.#network = network;
    const peers = new PeerSet(
      { ...parts, named, anonymous },
      {
        joined: (peer) => {
          this.#news?.interrupted();
          this.#chain.joined(peer);
        },
        received: (peer, message) => this.#receive(peer, message),
        check: (peer) => this.#chain.check(peer),
      },
    );
    this.#peers = peers;
    const { checkpoint } = PEER_NETWORKS[network.name] ?? {};
    const moved = (): void => this.#news?.block();
    this.#chain = new PeerChain({ network, checkpoint, clock, peers, moved });
    const [only] = !auto && named.length === 1 ? named : [];
    const secondLine =
      only && (() => Peer.connect(only, (peer, message) => this.#serve(peer, message)));
    this.#relay = new Relay({ peers, patience: outbound.patience, secondLine });
  }

  get isPushing(): boolean {
    return this.#peers.all.length > 0;
  }

  async tip(): Promise<Tip> {
    const best = await this.#best();
    const { hash, height } = best;
    const isCurrent = this.#chain.tree?.hasMinimumWork(best, this.#parts.clock.now());
    if (this.#chain.isSynced && isCurrent) return { hash, height };
    const claims = this.#peers.all.map(({ startHeight }) => startHeight);
    return { hash, height, syncingTo: Math.max(height + 1, ...claims) };
  }

  async hashAt(height: number): Promise<Hash | undefined> {
    // A chain that holds the checkpoint began with this block.
    if (height === 0 && this.#network.consensus) return this.#network.consensus.genesis;
    const best = await this.#best();
    const header = ancestorAt(best, height);
    if (header || height > best.height) return header?.hash;
    throw new Error(
      `block ${height} is older than the headers that Belfry takes from peers. Add a source of another kind until it has caught up`,
    );
  }

  async header(hash: Hash): Promise<Buffer | undefined> {
    await this.#best();
    const bytes = this.#chain.tree?.find(hash)?.bytes;
    return bytes ? Buffer.from(bytes, "latin1") : undefined;
  }

  async block(hash: Hash): Promise<Buffer | undefined> {
    await this.#best();
    return this.#chain.block(hash);
  }

  /** Only one that was announced lately. To ask for any other would tell a peer what is watched. */
  async transaction(txid: Hash): Promise<Buffer | undefined> {
    await this.#best();
    return this.#announcements?.witnessed(txid);
  }

  async mempoolTransactions(txids: Hash[]): Promise<ScannedTx[]> {
    return txids.flatMap((txid) => {
      const bytes = this.#announcements?.witnessed(txid);
      return bytes ? [scanTransaction(bytes)] : [];
    });
  }

  async lookBack(): Promise<LookBack> {
    await this.#best();
    return "unindexed";
  }

  async feeRate(): Promise<undefined> {}

  /** The lower median, so that one peer cannot make a rescue overpay. */
  leastRate(): number | undefined {
    if (this.#lacksWitness) return undefined;
    const rates = this.#peers.all.map(({ leastRate }) => leastRate).sort((a, b) => a - b);
    return rates[Math.floor((rates.length - 1) / 2)] || undefined;
  }

  async send(raw: Buffer, urgency?: Urgency): Promise<undefined> {
    const relayed = await this.#broadcast([raw], urgency);
    if (!relayed.has(scanTransaction(raw).txid)) throw new Error(NOT_RELAYED);
  }

  /** Since version 28, a node takes a parent that pays too little once it has seen the child. */
  async sendPackage(raws: Buffer[], urgency?: Urgency): Promise<PackageReport> {
    const relayed = await this.#broadcast(raws, urgency);
    const [parent = "", child = ""] = raws.map((raw) => scanTransaction(raw).txid);
    if (relayed.has(child)) return { package_msg: "success", "tx-results": {} };
    if (!relayed.has(parent)) throw new Error(NOT_RELAYED);
    const results = { [child]: { txid: child, error: NOT_RELAYED } };
    return { package_msg: "transaction failed", "tx-results": results };
  }

  async pendingSpend(): Promise<undefined> {}

  async listen(news: News): Promise<void> {
    this.#news = news;
    this.#announcements = new Announcements(this.#parts.clock, this.#peers, news.entered);
    await this.#peers.run();
  }

  limits(): Limit[] {
    return this.#lacksWitness ? [...BLIND_SPOTS, NO_WITNESS] : BLIND_SPOTS;
  }

  async checkUp(): Promise<Finding[]> {
    // The first peer to answer ends the wait for the tip. The others get a moment more.
    await setTimeout(this.#parts.outbound.patience / 5);
    const peers = this.#peers.all.filter(({ tip }) => tip);
    const failed = [...this.#peers.failures].filter(([name]) => name !== AUTO);
    const findings: (Finding | false)[] = [
      { level: "ok", text: `${counted(peers.length, "peer")} showed the chain.` },
      ...failed.map(([name, reason]): Finding => {
        const text = `The peer at ${name} fails: ${reason}. Check its address, and that it listens.`;
        return { level: "problem", text };
      }),
      !peers.some(({ isArchival }) => isArchival) && {
        level: "warning",
        text: "No peer keeps old blocks, so more than two days of downtime would leave a gap.",
      },
      ...this.limits().map(({ text }): Finding => ({ level: "warning", text })),
    ];
    return findings.filter((finding) => finding !== false);
  }

  get #lacksWitness(): boolean {
    const peers = this.#peers.all;
    const groups = new Set(peers.map(({ address }) => groupOf(address)));
    return groups.size === 1 && !peers.some((peer) => this.#peers.isNamed(peer));
  }

  /** Connects if nothing has yet, and waits a while for a peer's headers. */
  async #best(): Promise<LinkedHeader> {
    const { outbound, signal } = this.#parts;
    void this.#peers.run();
    const giveUpAt = performance.now() + outbound.patience;
    while (!this.#chain.isSynced && !this.#peers.haveAllFailed && performance.now() < giveUpAt) {
      signal.throwIfAborted();
      await once(this.#chain.events, "headers", { signal: AbortSignal.timeout(100) }).catch(
        () => {},
      );
    }
    const { best } = this.#chain;
    if (best) return best;
    const failures = [...this.#peers.failures].map(([name, reason]) => `${name}: ${reason}`);
    throw new Error(`no peer shows the chain (${failures.join("; ") || "none has sent headers"})`);
  }

  async #broadcast(raws: Buffer[], urgency: Urgency | undefined): Promise<Set<Hash>> {
    await this.#best();
    const withdrawn = typeof urgency === "object" ? [urgency.withdrawn] : [];
    return this.#relay.send(raws, [this.#parts.signal, ...withdrawn]);
  }

  #receive(peer: Peer, message: PeerMessage): void {
    const { command, payload } = message;
    if (command === "headers") this.#chain.receiveHeaders(peer, parseHeaders(payload));
    else if (command === "block") this.#chain.receiveBlock(payload);
    else if (command === "inv") {
      const { txids, hasBlock } = parseInventory(payload);
      const genuine = txids.filter((txid) => this.#relay.announcedBy(peer, txid));
      if (genuine.length > 0) this.#announcements?.announcedBy(peer, genuine);
      if (hasBlock) this.#chain.blockAnnounced(peer);
    } else if (command === "tx") {
      const { txid } = scanTransaction(payload);
      if (this.#relay.shownBy(peer, txid)) this.#announcements?.announcedBy(peer, [txid]);
      this.#announcements?.received(txid, payload);
    } else this.#serve(peer, message);
  }

  #serve(peer: Peer, { command, payload }: PeerMessage): void {
    if (command === "getdata") this.#relay.serve(peer, parseInventory(payload).txids);
  }
}

function bookFor({ url, clock, outbound }: ServerParts, network: Network): AddressBook {
  const seeds = seedsOf(url, network.name);
  const publicOnly = network.consensus !== undefined;
  return new AddressBook({ clock, seeds, isProxied: outbound.isProxied, publicOnly });
}
