import { z } from "zod";
import { amountOf, spends } from "../facts.ts";
import { type BitcoinFacts, bitcoinFeeOf } from "./facts.ts";

/** What a Bitcoin transaction has beyond those of every chain. */
export const bitcoinFields = z.object({
  txType: z.enum(["btc_transfer", "coinbase"]),
  toAddress: z.string().nullable().describe("Of its largest output in that direction"),
  valueSats: z.string().describe("Without change, and without the fee if that is known"),
  receivedSats: z.string(),
  spentSats: z.string(),
  feeSats: z.string().nullable().describe("Null unless every input was the wallet's"),
  replacedBy: z.string().nullable(),
});

export function viewBitcoinFields(
  handle: string,
  facts: BitcoinFacts,
  replacedBy: string | null,
): z.infer<typeof bitcoinFields> {
  return {
    txType: facts.coinbase ? "coinbase" : "btc_transfer",
    toAddress: (spends(facts, handle) ? facts.payee : undefined) ?? facts.own ?? null,
    valueSats: String(amountOf(facts, handle)),
    receivedSats: facts.received,
    spentSats: facts.spent,
    feeSats: bitcoinFeeOf(facts)?.toString() ?? null,
    replacedBy,
  };
}
