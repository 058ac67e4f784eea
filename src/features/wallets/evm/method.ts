// How ETH that leaves a wallet is noticed on each chain. The instance that follows the chain stores it.
import { z } from "zod";
import { type Db, readJson, type Tx, writeSetting } from "../../../core/store/store.ts";
import { SECOND } from "../../../lib/clock.ts";
import { counted } from "../../../lib/text.ts";

const NAMES = ["traces", "balances", "light"] as const;

const methodSchema = z.object({
  name: z.enum(NAMES),
  sampleEvery: z.number().nullable(),
  /** Why cold wallets' balances cannot be compared. */
  problem: z.string().nullable(),
});

export type Method = z.infer<typeof methodSchema>;

export const detectionView = z.object({
  network: z.string(),
  method: z
    .enum([...NAMES, "unknown"])
    .describe("Blocks with their `traces`, blocks and cold wallets' `balances`, or `light` mode"),
  note: z.string().describe("What that sees of this wallet, and what it misses"),
  problem: z.string().nullable().describe("Why this wallet's balance cannot be compared now"),
});

export type Detection = z.infer<typeof detectionView>;

const settingOf = (network: string): string => `evm method:${network}`;

const lumpSchema = z.object({ from: z.int(), to: z.int(), at: z.number() });

/** Blocks without traces whose balances were compared only as a whole, and when that was. */
export type Lump = z.infer<typeof lumpSchema>;

export function storeLump(tx: Tx, network: string, lump: Lump): Promise<void> {
  return writeSetting(tx, `evm lump:${network}`, JSON.stringify(lump));
}

export function latestLump(db: Db, network: string): Promise<Lump | undefined> {
  return readJson(db, `evm lump:${network}`, lumpSchema);
}

export function storeMethod(tx: Tx, network: string, method: Method): Promise<void> {
  return writeSetting(tx, settingOf(network), JSON.stringify(method));
}

function noteOf(method: Method | undefined, isCold: boolean): string {
  if (!method) return "No block has been read yet.";
  if (method.name === "traces")
    return "Blocks are read with their traces, so ETH that contracts move is seen.";
  if (method.name === "balances") {
    return isCold
      ? "The source gives no traces, so the balance is compared with what each block explains, and any other fall rings. ETH that a contract pays in can hide as much going out."
      : "The source gives no traces, so ETH that contracts move in or out is not seen. A cold wallet has its balance compared.";
  }
  const period = counted((method.sampleEvery ?? 0) / SECOND, "second");
  return isCold
    ? `Light mode reads no blocks. Every ${period}, it rings if the wallet has signed, or holds less ETH or less of a well-known or added token. It misses other tokens, a change of a Safe's owners, and a theft that a payment makes up for. It keeps no transactions, and thresholds do not apply.`
    : "Light mode reads no blocks and watches only cold wallets, so nothing that this wallet does is seen.";
}

/** For each of these chains, as it applies to a wallet that is cold or is not. */
export async function detectionOn(
  db: Db,
  chains: { name: string }[],
): Promise<(isCold: boolean) => Detection[]> {
  const methods = new Map<string, Method | undefined>();
  for (const { name } of chains)
    methods.set(name, await readJson(db, settingOf(name), methodSchema));
  return (isCold) =>
    [...methods].map(([network, method]) => ({
      network,
      method: method?.name ?? "unknown",
      note: noteOf(method, isCold),
      problem: (isCold && method?.problem) || null,
    }));
}
