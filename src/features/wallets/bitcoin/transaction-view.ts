import { z } from "zod";
import { amountOf, spends } from "../facts.ts";
import { type BitcoinFacts, bitcoinFeeOf, isUnexplained } from "./facts.ts";

/** What a Bitcoin transaction has beyond those of every chain. */
export const bitcoinFields = z.object({
  txType: z.enum(["btc_transfer", "coinbase"]),
  direction: z
    .enum(["sent", "received", "unknown"])
    .describe(
      "`unknown` if no source could say whether its coins are income or a payment's change",
    ),
  toAddress: z.string().nullable().describe("Of its largest output in that direction"),
  valueSats: z.string().describe("Without change, and without the fee if that is known"),
  receivedSats: z.string(),
  spentSats: z
    .string()
    .describe("At least so much, if a source could not give the inputs' amounts"),
  feeSats: z.string().nullable().describe("Null unless every input was the wallet's, and is known"),
  signedPath: z
    .enum(["primary", "recovery", "unknown"])
    .optional()
    .describe("For a timelocked wallet's spend"),
  recoveryPaths: z.array(z.int()).optional().describe("The numbers of those that signed"),
  replacedBy: z.string().nullable(),
  label: z.string().optional().describe("Its own BIP 329 label, or else that of `toAddress`"),
});

export function viewBitcoinFields(
  handle: string,
  facts: BitcoinFacts,
  replacedBy: string | null,
): z.infer<typeof bitcoinFields> {
  const { signing } = facts;
  const [sent, unexplained] = [spends(facts, handle), isUnexplained(facts)];
  return {
    direction: unexplained ? "unknown" : sent ? "sent" : "received",
    txType: facts.coinbase ? "coinbase" : "btc_transfer",
    toAddress: (sent ? facts.payee : undefined) ?? facts.own ?? null,
    valueSats: unexplained ? facts.received : String(amountOf(facts, handle)),
    receivedSats: facts.received,
    spentSats: facts.spent,
    feeSats: bitcoinFeeOf(facts)?.toString() ?? null,
    ...(signing && {
      signedPath: signing.path,
      recoveryPaths: signing.recoveryPaths.map(({ number }) => number),
    }),
    replacedBy,
  };
}
