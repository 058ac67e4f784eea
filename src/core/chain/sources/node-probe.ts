import { z } from "zod";
import { type Hash, isHash } from "../../../lib/bitcoin/bytes.ts";
import { type Outpoint, splitOutpoint } from "../../../lib/bitcoin/transaction.ts";
import { expectResult, failedWith, type NodeRpc, RPC_CODE, type RpcCall } from "./node-rpc.ts";
import type { Probed, WatchedItem } from "./source.ts";

/** How many to ask after at once, so that doing so each second stays under 4 GB a day. */
const AT_ONCE = { spenders: 250, coins: 80, txids: 120 };

const spendersSchema = z.array(z.object({ spendingtxid: z.string().refine(isHash).optional() }));
const coinSchema = z.object({}).nullable();

/** Asks a node whether its mempool touches what is watched. It has no index of scripts. */
export class NodeProbe {
  readonly #rpc: NodeRpc;
  /** `gettxspendingprevout` came with Core 24. */
  #namesSpenders = true;

  constructor(rpc: NodeRpc) {
    this.#rpc = rpc;
  }

  async ask(items: WatchedItem[]): Promise<Probed> {
    const outpoints: Outpoint[] = [];
    const txids: Hash[] = [];
    let [asked, load] = [0, 0];
    for (const item of items) {
      if (load >= 1) break;
      asked++;
      if ("script" in item) continue;
      if ("txid" in item) txids.push(item.txid);
      else outpoints.push(item.outpoint);
      const kind = "txid" in item ? "txids" : this.#namesSpenders ? "spenders" : "coins";
      load += 1 / AT_ONCE[kind];
    }
    const spenders = await this.#spendersOf(outpoints);
    return {
      asked,
      txids: [...(spenders ?? []), ...(await this.#present(txids))],
      spentByUnknown: spenders ? [] : await this.#spentInMempool(outpoints),
    };
  }

  async #spendersOf(outpoints: Outpoint[]): Promise<Hash[] | undefined> {
    if (outpoints.length === 0) return [];
    if (!this.#namesSpenders) return undefined;
    const method = "gettxspendingprevout";
    const result = await this.#rpc.attempt(method, outpoints.map(splitOutpoint));
    this.#namesSpenders = !failedWith(result, RPC_CODE.noMethod);
    if (!this.#namesSpenders) return undefined;
    // With an index, Core 31 names spenders in blocks too.
    const named = expectResult(spendersSchema, method, result);
    return this.#present(named.flatMap(({ spendingtxid }) => spendingtxid ?? []));
  }

  async #present(txids: Hash[]): Promise<Hash[]> {
    const method = "getmempoolentry";
    const results = await this.#rpc.attemptAll(txids.map((txid): RpcCall => [method, txid]));
    return txids.filter(
      (_, n) =>
        !failedWith(results[n], RPC_CODE.unknown) && expectResult(z.object({}), method, results[n]),
    );
  }

  /** Those that are coins by the chain, and are none once the mempool is counted. */
  async #spentInMempool(outpoints: Outpoint[]): Promise<Outpoint[]> {
    const areCoins = async (points: Outpoint[], withMempool: boolean): Promise<boolean[]> => {
      const calls = points
        .map(splitOutpoint)
        .map(({ txid, vout }): RpcCall => ["gettxout", txid, vout, withMempool]);
      const results = await this.#rpc.attemptAll(calls);
      return results.map((result) => expectResult(coinSchema, "gettxout", result) !== null);
    };
    const unspent = await areCoins(outpoints, true);
    const gone = outpoints.filter((_, n) => !unspent[n]);
    const onChain = await areCoins(gone, false);
    return gone.filter((_, n) => onChain[n]);
  }
}
