import { z } from "zod";
import { type Millis, SECOND } from "../../base/clock.ts";
import type { Finding } from "../../base/finding.ts";
import type { Runtime } from "../../base/loop.ts";
import { fromHex, type Hash, isHash } from "../../bitcoin/bytes.ts";
import type { Network } from "../../bitcoin/networks.ts";
import {
  type Outpoint,
  type ScannedTx,
  scanTransaction,
  splitOutpoint,
} from "../../bitcoin/transaction.ts";
import type { Outbound } from "../../net/outbound.ts";
import type { Archive } from "../archive.ts";
import type { PackageReport } from "../reception.ts";
import type {
  Keys,
  LookBack,
  News,
  PendingSpend,
  Probed,
  Source,
  Tip,
  WatchedItem,
} from "../source.ts";
import { keepLinked } from "./link.ts";
import { coinArchive, filterArchive } from "./node-archives.ts";
import { checkNode } from "./node-checkup.ts";
import { lookBackOnNode } from "./node-lookback.ts";
import { connectPeer, type PeerParts } from "./node-peer.ts";
import { NodeProbe } from "./node-probe.ts";
import { feeRateOf, pendingSpendAt, sendPackageTo, sendTo } from "./node-relay.ts";
import { expectResult, failedWith, NodeRpc, RPC_CODE, type RpcCall } from "./node-rpc.ts";

/** A node normally has a header a moment before its block. More than this is a backlog. */
const HEADER_LEAD = 6;

const hash = z.string().refine(isHash);
const chainSchema = z.object({
  bestblockhash: hash,
  blocks: z.int().nonnegative(),
  headers: z.int(),
  initialblockdownload: z.boolean().optional(),
});
const coinSchema = z.object({ confirmations: z.int().nonnegative() }).nullable();

export interface NodeParts extends Runtime {
  name: string;
  network: Network;
  url: URL;
  cookie: string | undefined;
  p2p: PeerParts["address"] | undefined;
  outbound: Outbound;
}

/** Bitcoin Core 0.21 or later: RPC for data, and one P2P connection for news. */
export class NodeSource implements Source {
  readonly name: string;
  readonly archives: Archive[];
  readonly unmetered = true;
  readonly isLimited = false;
  readonly #parts: NodeParts;
  readonly #peer: PeerParts | undefined;
  readonly #rpc: NodeRpc;
  readonly #probe: NodeProbe;
  #linked = false;

  constructor(parts: NodeParts) {
    this.name = parts.name;
    this.#parts = parts;
    this.#peer = parts.p2p && { ...parts, address: parts.p2p };
    this.#rpc = new NodeRpc(parts);
    this.#probe = new NodeProbe(this.#rpc);
    this.archives = [filterArchive(this.#rpc, this), coinArchive(this.#rpc)];
  }

  /** With a peer connection, polling is only a backstop. */
  get tipPeriod(): Millis {
    return this.#linked ? 2 * SECOND : SECOND;
  }

  get mempoolPeriod(): Millis {
    return this.tipPeriod;
  }

  get isPushing(): boolean {
    return this.#linked;
  }

  async tip(): Promise<Tip> {
    const chain = await this.#rpc.call(chainSchema, "getblockchaininfo");
    // A practice chain that has been idle for a day also claims to be in its first download.
    const starting = chain.initialblockdownload && this.#parts.network.consensus;
    const syncing = starting || chain.headers > chain.blocks + HEADER_LEAD;
    const syncingTo = syncing ? chain.headers : undefined;
    return { hash: chain.bestblockhash, height: chain.blocks, syncingTo };
  }

  async hashAt(height: number): Promise<Hash | undefined> {
    const result = await this.#rpc.attempt("getblockhash", height);
    if (failedWith(result, RPC_CODE.outOfRange)) return undefined;
    return expectResult(hash, "getblockhash", result);
  }

  async header(block: Hash): Promise<Buffer | undefined> {
    return bytesOf("getblockheader", await this.#rpc.attempt("getblockheader", block, false));
  }

  async block(block: Hash): Promise<Buffer | undefined> {
    const result = await this.#rpc.attempt("getblock", block, 0);
    const pruned =
      failedWith(result, RPC_CODE.misc) && /not (available|found)/i.test(result.message);
    return pruned ? undefined : bytesOf("getblock", result);
  }

  listMempool(take: (txids: Buffer) => void): Promise<number> {
    return this.#rpc.listTxids("getrawmempool", take);
  }

  probe(items: WatchedItem[]): Promise<Probed> {
    return this.#probe.ask(items);
  }

  async transaction(txid: Hash): Promise<Buffer | undefined> {
    return bytesOf("getrawtransaction", await this.#rpc.attempt("getrawtransaction", txid));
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

  lookBack(keys: Keys): Promise<LookBack> {
    return lookBackOnNode(this.#rpc, keys);
  }

  async unspent(outputs: Outpoint[]): Promise<(number | undefined)[]> {
    const calls = outputs
      .map(splitOutpoint)
      .map(({ txid, vout }): RpcCall => ["gettxout", txid, vout]);
    const results = await this.#rpc.attemptAll(calls);
    return results.map((result) => expectResult(coinSchema, "gettxout", result)?.confirmations);
  }

  feeRate(): Promise<number | undefined> {
    return feeRateOf(this.#rpc);
  }

  send(raw: Buffer): Promise<string | undefined> {
    return sendTo(this.#rpc, raw);
  }

  sendPackage(raws: Buffer[]): Promise<PackageReport | undefined> {
    return sendPackageTo(this.#rpc, raws);
  }

  pendingSpend(output: Outpoint): Promise<PendingSpend | undefined> {
    return pendingSpendAt(this.#rpc, output);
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
  return fromHex(expectResult(z.string(), method, result));
}
