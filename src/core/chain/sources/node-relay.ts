import { z } from "zod";
import { isHash } from "../../../lib/bitcoin/bytes.ts";
import { type Outpoint, splitOutpoint } from "../../../lib/bitcoin/transaction.ts";
import { type PackageReport, packageSchema } from "../reception.ts";
import { expectResult, failedWith, type NodeRpc, RPC_CODE } from "./node-rpc.ts";
import { FEE_TARGET, type PendingSpend } from "./source.ts";

/** A rescue's highest fees deliberately exceed the node's default `maxfeerate`. */
const NO_FEE_LIMIT = 0;

const estimateSchema = z.object({ feerate: z.number().optional() });
const floorSchema = z.object({ mempoolminfee: z.number() });
const spendersSchema = z.array(z.object({ spendingtxid: z.string().refine(isHash).optional() }));
const entrySchema = z.object({
  descendantsize: z.int().positive(),
  fees: z.object({ descendant: z.number().nonnegative() }),
});

export const satsOf = (bitcoins: number): number => Math.round(bitcoins * 1e8);

export async function feeRateOf(rpc: NodeRpc, blocks = FEE_TARGET): Promise<number | undefined> {
  const { feerate = 0 } = await rpc.call(estimateSchema, "estimatesmartfee", blocks);
  if (feerate <= 0) return undefined;
  const { mempoolminfee } = await rpc.call(floorSchema, "getmempoolinfo");
  return satsOf(Math.max(feerate, mempoolminfee)) / 1000;
}

export async function sendTo(rpc: NodeRpc, raw: Buffer): Promise<string | undefined> {
  const result = await rpc.attempt("sendrawtransaction", raw.toString("hex"), NO_FEE_LIMIT);
  for (const code of RPC_CODE.rejected) if (failedWith(result, code)) return result.said;
  expectResult(z.string(), "sendrawtransaction", result);
  return undefined;
}

/** Since Core 28. Earlier versions lack the call, or its second argument. */
export async function sendPackageTo(
  rpc: NodeRpc,
  raws: Buffer[],
): Promise<PackageReport | undefined> {
  const hexes = raws.map((raw) => raw.toString("hex"));
  return packageSchema.safeParse(await rpc.attempt("submitpackage", hexes, NO_FEE_LIMIT)).data;
}

/** A node that has the call says that an empty package is out of range. */
export async function takesPackagesAt(rpc: NodeRpc): Promise<boolean> {
  return failedWith(await rpc.attempt("submitpackage", [], NO_FEE_LIMIT), RPC_CODE.outOfRange);
}

/** Since Core 24. */
export async function pendingSpendAt(
  rpc: NodeRpc,
  output: Outpoint,
): Promise<PendingSpend | undefined> {
  const spenders = await rpc.attempt("gettxspendingprevout", [splitOutpoint(output)]);
  const txid = spendersSchema.safeParse(spenders).data?.[0]?.spendingtxid;
  if (!txid) return undefined;
  const entry = entrySchema.safeParse(await rpc.attempt("getmempoolentry", txid)).data;
  return entry && { txid, fee: BigInt(satsOf(entry.fees.descendant)), vsize: entry.descendantsize };
}
