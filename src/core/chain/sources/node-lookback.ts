import { z } from "zod";
import { type Hash, isHash } from "../../../lib/bitcoin/bytes.ts";
import { type Outpoint, splitOutpoint } from "../../../lib/bitcoin/transaction.ts";
import { expectResult, failedWith, type NodeRpc, RPC_CODE, type RpcCall } from "./node-rpc.ts";
import type { BlockId, Keys, LookBack, PastSpend } from "./source.ts";

const hash = z.string().refine(isHash);
const coinSchema = z.object({}).nullable();
const spendersSchema = z.array(
  z.object({ spendingtxid: hash.optional(), blockhash: hash.optional() }),
);
const indexesSchema = z.record(z.string(), z.object({ synced: z.boolean() }));
const placedSchema = z.object({ blockhash: hash.optional() });
const headerSchema = z.object({ height: z.int().nonnegative() });

/** Asks a node for past spends, with the best calls that its version and its indexes allow. */
export async function lookBackOnNode(rpc: NodeRpc, keys: Keys): Promise<LookBack> {
  const points = keys.outpoints.map(splitOutpoint);
  const coins = await rpc.attemptAll(points.map(({ txid, vout }) => ["gettxout", txid, vout]));
  // An output that is not a coin has been spent, or has never existed.
  const gone = keys.outpoints.filter((_, n) => !expectResult(coinSchema, "gettxout", coins[n]));
  if (points.length > 0 && gone.length === 0) return [];

  const spenders = await findSpenders(rpc, gone);
  if (gone.length > 0 && spenders.length === gone.length) return spenders;
  const indexes = await syncedIndexes(rpc);
  if (indexes.includes("txospenderindex") && gone.length > 0) return spenders;
  if (!indexes.includes("txindex"))
    return indexes.includes("txospenderindex") ? "replay" : "unindexed";

  const triggers = await findTransactions(rpc, keys.txids);
  if (triggers.length > 0 || gone.length === 0) return [...spenders, ...triggers];
  // A vault that exists and is no coin was spent by something unlisted, which only blocks show.
  const vaults = await findTransactions(
    rpc,
    gone.map((point) => splitOutpoint(point).txid),
  );
  return vaults.length > 0 ? "replay" : [];
}

/** Since Core 24 for the mempool, and since 31, with its index, for blocks. */
async function findSpenders(rpc: NodeRpc, outpoints: Outpoint[]): Promise<PastSpend[]> {
  const found: PastSpend[] = [];
  for (const outpoint of outpoints) {
    const result = await rpc.attempt("gettxspendingprevout", [splitOutpoint(outpoint)]);
    if (failedWith(result, RPC_CODE.noMethod) || failedWith(result, RPC_CODE.misc)) return [];
    const [spender] = expectResult(spendersSchema, "gettxspendingprevout", result);
    if (!spender?.spendingtxid) continue;
    const tx = { txid: spender.spendingtxid, spends: [outpoint] };
    found.push({ tx, block: await place(rpc, spender.blockhash) });
  }
  return found;
}

async function syncedIndexes(rpc: NodeRpc): Promise<string[]> {
  const result = await rpc.attempt("getindexinfo");
  if (failedWith(result, RPC_CODE.noMethod)) return [];
  const indexes = Object.entries(expectResult(indexesSchema, "getindexinfo", result));
  return indexes.filter(([, { synced }]) => synced).map(([name]) => name);
}

async function findTransactions(rpc: NodeRpc, txids: Hash[]): Promise<PastSpend[]> {
  const results = await rpc.attemptAll(
    txids.map((txid): RpcCall => ["getrawtransaction", txid, 1]),
  );
  const found: PastSpend[] = [];
  for (const [n, txid] of txids.entries()) {
    if (failedWith(results[n], RPC_CODE.unknown)) continue;
    const { blockhash } = expectResult(placedSchema, "getrawtransaction", results[n]);
    found.push({ tx: { txid }, block: await place(rpc, blockhash) });
  }
  return found;
}

async function place(rpc: NodeRpc, hash: Hash | undefined): Promise<BlockId | undefined> {
  if (hash === undefined) return undefined;
  return { hash, height: (await rpc.call(headerSchema, "getblockheader", hash)).height };
}
