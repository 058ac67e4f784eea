import { z } from "zod";
import { fromHex, type Hash, isHash } from "../../../lib/bitcoin/bytes.ts";
import type { Network } from "../../../lib/bitcoin/networks.ts";
import {
  type Outpoint,
  type ScannedTx,
  scanTransaction,
  splitOutpoint,
} from "../../../lib/bitcoin/transaction.ts";
import { type Millis, SECOND } from "../../../lib/clock.ts";
import { SetupError } from "../../../lib/errors.ts";
import type { Finding } from "../../../lib/finding.ts";
import { bareHost } from "../../net/address.ts";
import type { Urgency } from "../../net/scheduler.ts";
import { urlOf } from "../../net/typed-url.ts";
import type { PackageReport } from "../reception.ts";
import type { HistorySource } from "./history.ts";
import { parseHttpUrl, type SourceKind, takeDirect, takeParameter } from "./kind.ts";
import { keepLinked } from "./link.ts";
import { checkNode } from "./node-checkup.ts";
import { blockFilterHistory, utxoSetHistory } from "./node-history.ts";
import { lookBackOnNode } from "./node-lookback.ts";
import { connectPeer } from "./node-peer.ts";
import { NodeProbe } from "./node-probe.ts";
import {
  feeRateOf,
  pendingSpendAt,
  satsOf,
  sendPackageTo,
  sendTo,
  takesPackagesAt,
} from "./node-relay.ts";
import {
  expectResult,
  failedWith,
  NodeRpc,
  RPC_CODE,
  type RpcCall,
  type RpcParts,
} from "./node-rpc.ts";
import type { PeerParts } from "./peers/peer.ts";
import type {
  CoinState,
  Keys,
  LookBack,
  News,
  OldBlock,
  PendingSpend,
  Probed,
  Source,
  Tip,
  WatchedItem,
} from "./source.ts";

/** A node normally has a header a moment before its block. More than this is a backlog. */
const HEADER_LEAD = 6;

const hash = z.string().refine(isHash);
const chainSchema = z.object({
  bestblockhash: hash,
  blocks: z.int().nonnegative(),
  headers: z.int(),
  initialblockdownload: z.boolean().optional(),
});
const mempoolSchema = z.object({ loaded: z.boolean().default(true) });
const coinSchema = z.object({ confirmations: z.int().nonnegative(), value: z.number() }).nullable();

interface NodeParts extends RpcParts {
  network: Network;
  p2p: PeerParts["address"] | undefined;
}

export const node: SourceKind = (address) => {
  const url = parseHttpUrl(address);
  const direct = takeDirect(url, { isNode: true });
  const [cookie, peer] = [takeParameter(url, "cookie"), takeParameter(url, "p2p")];
  const [stray] = url.searchParams.keys();
  if (stray) throw new SetupError(`a node takes p2p, cookie and proxy, but not "${stray}"`);
  if (cookie === "") throw new SetupError("cookie must name a file");
  const p2p = peer === undefined ? undefined : parsePeer(peer);
  return {
    url,
    direct,
    budget: undefined,
    open: (parts, network) => new NodeSource({ ...parts, network, cookie, p2p }),
  };
};

function parsePeer(peer: string): PeerParts["address"] {
  const address = urlOf(`tcp://${peer}`);
  if (!Number(address?.port) || !address || address.pathname || address.search)
    throw new SetupError("p2p must be <host>:<port>, and & goes between parameters");
  return { host: bareHost(address), port: Number(address.port) };
}

/** Bitcoin Core 0.21 or later: RPC for data, and one P2P connection for news. */
class NodeSource implements Source {
  readonly name: string;
  readonly historySources: HistorySource[];
  readonly unmetered = true;
  readonly #parts: NodeParts;
  readonly #peer: PeerParts | undefined;
  readonly #rpc: NodeRpc;
  readonly #probe: NodeProbe;
  #linked = false;
  #hasLoadedMempool = false;

  constructor(parts: NodeParts) {
    this.name = parts.name;
    this.#parts = parts;
    this.#peer = parts.p2p && { ...parts, address: parts.p2p };
    this.#rpc = new NodeRpc(parts);
    const spare = this.#rpc.at("spare");
    this.#probe = new NodeProbe(spare);
    this.historySources = [blockFilterHistory(spare, this), utxoSetHistory(spare)];
  }

  /** With a peer connection, polling is only a backstop. */
  get tipPeriod(): Millis {
    return Math.max(this.#linked ? 2 * SECOND : 0, this.#parts.gate.pollPeriod);
  }

  get mempoolPeriod(): Millis {
    return this.tipPeriod;
  }

  get isLimited(): boolean {
    return this.#parts.gate.isLimited;
  }

  get isPushing(): boolean {
    return this.#linked;
  }

  async tip(): Promise<Tip> {
    const asking = this.#rpc.at("block").call(chainSchema, "getblockchaininfo");
    const chain = await asking.catch((error: unknown) => {
      // It may be restarting.
      this.#hasLoadedMempool = false;
      throw error;
    });
    // A regtest chain that has been idle for a day also claims to be in its first download.
    const starting = chain.initialblockdownload && this.#parts.network.consensus;
    const syncing = starting || chain.headers > chain.blocks + HEADER_LEAD;
    const syncingTo = syncing ? chain.headers : undefined;
    return { hash: chain.bestblockhash, height: chain.blocks, syncingTo };
  }

  async hashAt(height: number, urgency: Urgency): Promise<Hash | undefined> {
    const result = await this.#rpc.at(urgency).attempt("getblockhash", height);
    if (failedWith(result, RPC_CODE.outOfRange)) return undefined;
    return expectResult(hash, "getblockhash", result);
  }

  async header(block: Hash, old?: OldBlock): Promise<Buffer | undefined> {
    return bytesOf(
      "getblockheader",
      await this.#rpc.at(old?.urgency ?? "block").attempt("getblockheader", block, false),
    );
  }

  async block(block: Hash, urgency: Urgency): Promise<Buffer | undefined> {
    const result = await this.#rpc.at(urgency).attemptHex("getblock", block, 0);
    const pruned =
      failedWith(result, RPC_CODE.misc) && /not (available|found)/i.test(result.message);
    return pruned ? undefined : bytesOf("getblock", result);
  }

  /** A node takes minutes to load its mempool after a start, and lists only part of it until then. */
  async listMempool(take: (txids: Buffer) => void): Promise<number> {
    this.#hasLoadedMempool ||= (await this.#rpc.call(mempoolSchema, "getmempoolinfo")).loaded;
    const isWhole = this.#hasLoadedMempool;
    const bytes = await this.#rpc.listTxids("getrawmempool", take);
    if (!isWhole) throw new Error("the node is still loading it");
    return bytes;
  }

  probe(items: WatchedItem[]): Promise<Probed> {
    return this.#probe.ask(items);
  }

  async transaction(txid: Hash, urgency?: Urgency): Promise<Buffer | undefined> {
    return bytesOf(
      "getrawtransaction",
      await this.#rpc.at(urgency).attempt("getrawtransaction", txid),
    );
  }

  async mempoolTransactions(txids: Hash[]): Promise<ScannedTx[]> {
    const results = await this.#rpc.attemptAll(
      txids.map((id): RpcCall => ["getrawtransaction", id]),
    );
    return results.flatMap((result) => {
      const bytes = bytesOf("getrawtransaction", result);
      return bytes ? [scanTransaction(bytes)] : [];
    });
  }

  lookBack(keys: Keys, urgency: Urgency = "spare"): Promise<LookBack> {
    return lookBackOnNode(this.#rpc.at(urgency), keys);
  }

  async unspent(outputs: Outpoint[]): Promise<(number | undefined)[]> {
    const calls = outputs
      .map(splitOutpoint)
      .map(({ txid, vout }): RpcCall => ["gettxout", txid, vout]);
    const results = await this.#rpc.attemptAll(calls);
    return results.map((result) => expectResult(coinSchema, "gettxout", result)?.confirmations);
  }

  async coin(output: Outpoint): Promise<CoinState> {
    const { txid, vout } = splitOutpoint(output);
    const found = await this.#rpc.at("spare").call(coinSchema, "gettxout", txid, vout);
    if (!found) return "absent";
    return {
      state: found.confirmations > 0 ? "confirmed" : "unconfirmed",
      sats: BigInt(satsOf(found.value)),
    };
  }

  takesPackages(): Promise<boolean> {
    return takesPackagesAt(this.#rpc.at("spare"));
  }

  feeRate(urgency?: Urgency, blocks?: number): Promise<number | undefined> {
    return feeRateOf(this.#rpc.at(urgency), blocks);
  }

  send(raw: Buffer, urgency?: Urgency): Promise<string | undefined> {
    return sendTo(this.#rpc.at(urgency), raw);
  }

  sendPackage(raws: Buffer[], urgency?: Urgency): Promise<PackageReport | undefined> {
    return sendPackageTo(this.#rpc.at(urgency), raws);
  }

  pendingSpend(output: Outpoint, urgency?: Urgency): Promise<PendingSpend | undefined> {
    return pendingSpendAt(this.#rpc.at(urgency), output);
  }

  async listen(news: News): Promise<void> {
    const peer = this.#peer;
    if (!peer) return;
    await keepLinked(this.#parts, {
      name: `the ${peer.network.name} peer at ${peer.address.host}:${peer.address.port}`,
      longestPause: 5 * SECOND,
      connect: () => connectPeer(peer, news),
      changed: (up) => {
        this.#linked = up;
        news.interrupted();
      },
    });
  }

  checkUp(): Promise<Finding[]> {
    return checkNode(this.#rpc, this.#peer);
  }
}

function bytesOf(method: string, result: unknown): Buffer | undefined {
  if (failedWith(result, RPC_CODE.unknown)) return undefined;
  if (Buffer.isBuffer(result)) return result;
  return fromHex(expectResult(z.string(), method, result));
}
