import { z } from "zod";
import { groupBy } from "../../../lib/batches.ts";
import { minedAt, scanBlock } from "../../../lib/bitcoin/block.ts";
import { isHash } from "../../../lib/bitcoin/bytes.ts";
import { COINBASE_MATURITY } from "../../../lib/bitcoin/consensus.ts";
import { outputsOf } from "../../../lib/bitcoin/transaction.ts";
import { SECOND } from "../../../lib/clock.ts";
import {
  type HistoryPage,
  type HistoryQuery,
  type HistorySource,
  type Payment,
  paymentOf,
} from "./history.ts";
import { addContext, findAhead, type Range } from "./node-prevouts.ts";
import { expectResult, failedWith, type NodeRpc, RPC_CODE, type RpcCall } from "./node-rpc.ts";
import type { Source } from "./source.ts";

/** Either scan takes minutes on mainnet, however few the scripts. */
const SCRIPTS_PER_SCAN = 5000;

/** An address whose coins were all spent looks unused, so the gap limit alone would stop too soon. */
export const FAR_AHEAD = 1000;

const hash = z.string().refine(isHash);
const filteredSchema = z.object({
  relevant_blocks: z.array(hash),
  completed: z.literal(true).optional(),
});
const indexesSchema = z.record(
  z.string(),
  z.object({ synced: z.boolean(), best_block_height: z.int() }),
);
const headerSchema = z.object({ height: z.int().nonnegative(), time: z.uint32() });
const infoSchema = z.object({ checksum: z.string() });
const txidsSchema = z.object({ tx: z.array(hash) });
const unspentSchema = z.object({
  txid: hash,
  vout: z.int().min(0).max(1_000_000),
  scriptPubKey: z.hex(),
  desc: z.string(),
  amount: z.number().nonnegative(),
  height: z.int().nonnegative(),
  coinbase: z.boolean().optional(),
});
const scanSchema = z.object({
  success: z.literal(true),
  height: z.int(),
  unspents: z.array(unspentSchema),
});

type Unspent = z.infer<typeof unspentSchema>;

const rawOf = (script: Buffer): string => `raw(${script.toString("hex")})`;

/** `scanblocks` skips the blocks that its index has yet to reach, and calls that complete. */
async function hasEveryFilter(rpc: NodeRpc): Promise<boolean> {
  const tip = await rpc.call(z.int(), "getblockcount");
  const result = await rpc.attempt("getindexinfo");
  if (failedWith(result, RPC_CODE.noMethod)) return false;
  const index = expectResult(indexesSchema, "getindexinfo", result)["basic block filter index"];
  return index?.synced === true && index.best_block_height >= tip;
}

/** The blocks that a node's BIP 158 filters point to. Since Core 25, with `blockfilterindex`. */
export function blockFilterHistory(
  rpc: NodeRpc,
  node: Required<Pick<Source, "block">>,
): HistorySource {
  return {
    rank: 0,
    appetite: SCRIPTS_PER_SCAN,
    async fetchHistory({ scripts, take }) {
      if (!(await hasEveryFilter(rpc))) return undefined;
      const result = await rpc.attemptSlow("scanblocks", "start", scripts.map(rawOf));
      if (failedWith(result, RPC_CODE.noMethod) || failedWith(result, RPC_CODE.misc)) return;
      for (const hash of expectResult(filteredSchema, "scanblocks", result).relevant_blocks) {
        const bytes = await node.block(hash, "spare");
        // It has been pruned.
        if (!bytes) return undefined;
        const { height } = await rpc.call(headerSchema, "getblockheader", hash);
        const { transactions } = scanBlock(bytes, { withWitnesses: true });
        const payments = transactions.map(({ txid, spends, stripped, raw }) =>
          paymentOf(txid, spends, outputsOf(stripped), raw),
        );
        await take({ payments, block: { hash, height }, minedAt: minedAt(bytes) });
      }
      return "full";
    },
  };
}

/** Any node's set of unspent coins. */
export function utxoSetHistory(rpc: NodeRpc): HistorySource {
  return {
    rank: 2,
    appetite: SCRIPTS_PER_SCAN,
    async fetchHistory({ scripts, ranges, take, beyond }) {
      const ahead = await readableRanges(rpc, ranges);
      const objects = [...scripts.map(rawOf), ...ahead];
      const result = await rpc.attemptSlow("scantxoutset", "start", objects);
      const { unspents, height: tip } = expectResult(scanSchema, "scantxoutset", result);
      const asked = new Set(scripts.map((script) => script.toString("hex")));
      for (const { scriptPubKey, desc } of unspents) {
        if (asked.has(scriptPubKey)) continue;
        asked.add(scriptPubKey);
        // The node names each key by its path, which ends in the index.
        const indexes = [...desc.matchAll(/\/(\d+)\]/g)].map(([, index]) => Number(index));
        await beyond(Buffer.from(scriptPubKey, "hex"), [...new Set(indexes)]);
      }
      const oldestFirst = unspents.toSorted((a, b) => a.height - b.height);
      const pages: HistoryPage[] = [];
      for (const [height, coins] of groupBy(oldestFirst, (coin) => coin.height)) {
        const page = await pageOf(rpc, coins, height, tip - height < COINBASE_MATURITY);
        await take(page);
        pages.push(page);
      }
      // The coins are guarded by now. What follows only tells change from income.
      const explained = await addContext(rpc, pages);
      const emptied = explained
        .flatMap(({ payments }) => payments)
        .flatMap(({ context }) => (context ? [...context.inputs, ...context.outputs] : []))
        .flatMap(({ script }) => (Buffer.isBuffer(script) ? [script] : []))
        .filter((script) => !asked.has(script.toString("hex")));
      for (const { script, index } of await findAhead(rpc, ahead, emptied))
        await beyond(script, [index]);
      for (const page of explained) await take(page);
      return "coins";
    },
  };
}

/** One descriptor that the node cannot read would fail the whole scan. */
async function readableRanges(rpc: NodeRpc, ranges: HistoryQuery["ranges"]): Promise<Range[]> {
  const calls = ranges.map(({ descriptor }): RpcCall => ["getdescriptorinfo", descriptor]);
  const results = await rpc.attemptAll(calls);
  return ranges.flatMap(({ descriptor, next }, n): Range[] => {
    const info = infoSchema.safeParse(results[n]).data;
    if (!info) return [];
    const desc = `${descriptor.replace(/#.*/, "")}#${info.checksum}`;
    return [{ desc, range: [next, next + FAR_AHEAD] }];
  });
}

async function pageOf(
  rpc: NodeRpc,
  coins: Unspent[],
  height: number,
  young: boolean,
): Promise<HistoryPage> {
  const block = { hash: await rpc.call(hash, "getblockhash", height), height };
  const { time } = await rpc.call(headerSchema, "getblockheader", block.hash);
  // Before Core 25 the scan does not say which coins were mined. That matters until they mature.
  const unsaid = young && coins.some(({ coinbase }) => coinbase === undefined);
  const [first] = unsaid ? (await rpc.call(txidsSchema, "getblock", block.hash, 1)).tx : [];
  const payments = [...groupBy(coins, (coin) => coin.txid)].map(([txid, own]): Payment => {
    const outputs: Payment["outputs"] = [];
    for (const { vout, amount, scriptPubKey } of own) {
      const sats = BigInt(Math.round(amount * 1e8));
      outputs[vout] = { sats, script: Buffer.from(scriptPubKey, "hex") };
    }
    return { txid, coinbase: own[0]?.coinbase ?? txid === first, spends: [], outputs };
  });
  return { payments, block, minedAt: time * SECOND };
}
