// The set of unspent coins does not say whether a coin is income or change. The inputs of the
// transaction that made it do, and this finds out as much about them as a node can tell.
import { z } from "zod";
import { batches } from "../../../lib/batches.ts";
import { spentScriptOf } from "../../../lib/bitcoin/spent-script.ts";
import type { Output } from "../../../lib/bitcoin/transaction.ts";
import type { HistoryPage, Payment, Prevout } from "./history.ts";
import { satsOf } from "./node-relay.ts";
import type { NodeRpc, RpcCall } from "./node-rpc.ts";

const TRANSACTIONS_PER_CALL = 20;

/** A descriptor and the indexes to derive, as `scantxoutset` takes them. */
export interface Range {
  desc: string;
  range: [first: number, last: number];
}

const bytes = z.hex().transform((hex) => Buffer.from(hex, "hex"));
const outputSchema = z
  .object({ value: z.number().nonnegative(), scriptPubKey: z.object({ hex: bytes }) })
  .transform(
    ({ value, scriptPubKey }): Output => ({
      sats: BigInt(satsOf(value)),
      script: scriptPubKey.hex,
    }),
  );
const inputSchema = z.object({
  /** Absent from a coinbase. */
  txid: z.string().optional(),
  vout: z.int().default(0),
  scriptSig: z.object({ hex: bytes }).optional(),
  txinwitness: z.array(bytes).default([]),
  prevout: outputSchema.optional(),
});
const txSchema = z.object({
  txid: z.string(),
  vin: z.array(inputSchema),
  vout: z.array(outputSchema),
});
const blockSchema = z.object({ tx: z.array(z.looseObject({ txid: z.string() })) });

type Decoded = z.infer<typeof txSchema>;

/** A node that refuses any of this has still given the coins, which matter more. */
async function attemptEach(rpc: NodeRpc, calls: RpcCall[]): Promise<unknown[]> {
  const results: unknown[] = [];
  for await (const some of batches(calls, TRANSACTIONS_PER_CALL))
    results.push(...(await rpc.attemptAll(some).catch(() => some.map(() => undefined))));
  return results;
}

/** What a node has beyond `getrawtransaction`'s prevouts, which came with Core 25. */
async function fallbacksOf(rpc: NodeRpc): Promise<{ blockPrevouts: boolean; txindex: boolean }> {
  const [network, indexes] = await attemptEach(rpc, [["getnetworkinfo"], ["getindexinfo"]]);
  const version = z.object({ version: z.int() }).safeParse(network).data?.version ?? 0;
  return {
    blockPrevouts: version >= 230_000 && version < 250_000,
    txindex: z.object({ txindex: z.object({}) }).safeParse(indexes).success,
  };
}

async function decodedIn(rpc: NodeRpc, block: string, txids: string[], wholeBlock: boolean) {
  const calls: RpcCall[] = wholeBlock
    ? [["getblock", block, 3]]
    : txids.map((txid) => ["getrawtransaction", txid, 2, block]);
  const results = await attemptEach(rpc, calls);
  const found = wholeBlock
    ? blockSchema.safeParse(results[0]).data?.tx.filter(({ txid }) => txids.includes(txid))
    : results;
  const decoded = (found ?? []).flatMap((one) => txSchema.safeParse(one).data ?? []);
  return new Map(decoded.map((one) => [one.txid, one]));
}

/** From the block's undo data, or else the index of transactions, or else what each input reveals. */
async function prevoutsOf(rpc: NodeRpc, { vin }: Decoded, txindex: boolean): Promise<Prevout[]> {
  const asks = txindex && vin.some(({ prevout }) => !prevout);
  const calls = asks ? vin.map(({ txid }): RpcCall => ["getrawtransaction", txid, 1]) : [];
  const parents = await attemptEach(rpc, calls);
  return Promise.all(
    vin.map(async ({ prevout, vout, scriptSig, txinwitness }, n) => {
      const known = prevout ?? txSchema.safeParse(parents[n]).data?.vout[vout];
      if (known) return known;
      const script = scriptSig && (await spentScriptOf(scriptSig.hex, txinwitness));
      return { script, sats: undefined };
    }),
  );
}

/** Those of the payments whose transactions the node still has, each with its `context`. */
export async function addContext(rpc: NodeRpc, pages: HistoryPage[]): Promise<HistoryPage[]> {
  if (pages.length === 0) return [];
  const { blockPrevouts, txindex } = await fallbacksOf(rpc);
  const explained: HistoryPage[] = [];
  for (const page of pages) {
    const asked = page.payments.filter(({ coinbase }) => !coinbase);
    if (!page.block || asked.length === 0) continue;
    const txids = asked.map(({ txid }) => txid);
    const decoded = await decodedIn(rpc, page.block.hash, txids, blockPrevouts);
    const payments: Payment[] = [];
    for (const payment of asked) {
      const one = decoded.get(payment.txid);
      if (!one) continue;
      if (one.vin[0]?.txid === undefined) payments.push({ ...payment, coinbase: true });
      else {
        const context = { inputs: await prevoutsOf(rpc, one, txindex), outputs: one.vout };
        payments.push({ ...payment, context });
      }
    }
    if (payments.length > 0) explained.push({ ...page, payments });
  }
  return explained;
}

/** The hash or key in a script or an address. It is the same whatever prefix a node's addresses have. */
const PAYLOAD = /^(?:76a914(.{40})88ac|a914(.{40})87|(?:0014|0020|5120)(.{40}|.{64}))$/;

const SCRIPT_STARTS: Record<string, string> = {
  pkh: "76a914",
  sh: "a914",
  wpkh: "0014",
  wsh: "0020",
  tr: "5120",
  rawtr: "5120",
};

/** Those of `scripts` that lie in `ranges`. An address that was emptied is in no scan's result. */
export async function findAhead(
  rpc: NodeRpc,
  ranges: Range[],
  scripts: Buffer[],
): Promise<{ script: Buffer; index: number }[]> {
  const hexes = [...new Set(scripts.map((script) => script.toString("hex")))];
  if (hexes.length === 0) return [];
  const { base58, bech32, bech32m } = await import("@scure/base");
  function payloadOf(address: string): string {
    const segwit = bech32.decodeUnsafe(address) || bech32m.decodeUnsafe(address);
    const payload = segwit
      ? bech32.fromWords(segwit.words.slice(1))
      : base58.decode(address).subarray(1, 21);
    return Buffer.from(payload).toString("hex");
  }
  const found: { script: Buffer; index: number }[] = [];
  for (const { desc, range } of ranges) {
    const start = SCRIPT_STARTS[desc.slice(0, desc.indexOf("("))];
    const alike = hexes.filter((hex) => start !== undefined && hex.startsWith(start));
    if (alike.length === 0) continue;
    const byPayload = new Map(alike.map((hex) => [PAYLOAD.exec(hex)?.slice(1).join(""), hex]));
    const [addresses] = await attemptEach(rpc, [["deriveaddresses", desc, range]]);
    for (const [n, address] of (z.array(z.string()).safeParse(addresses).data ?? []).entries()) {
      const hex = byPayload.get(payloadOf(address));
      if (hex) found.push({ script: Buffer.from(hex, "hex"), index: range[0] + n });
    }
  }
  return found;
}
