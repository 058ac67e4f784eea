import { z } from "zod";

// These are stored as JSON. Amounts are strings of sats.

const amount = z.string();

/** What a transaction did, as far as it concerns one wallet. */
export const bitcoinFacts = z.object({
  kind: z.literal("bitcoin"),
  /** Of the wallet's own coins: those that it makes, and those that it spends. */
  received: amount,
  spent: amount,
  ownInputs: z.int(),
  coinbase: z.boolean(),
  /** Absent while a source has shown only a part of it. */
  whole: z.object({ inputs: z.int(), paid: amount }).optional(),
  /** The address of its largest output to the wallet, and of the largest to anyone else. */
  own: z.string().optional(),
  payee: z.string().optional(),
});

export type BitcoinFacts = z.infer<typeof bitcoinFacts>;

/** The fee, where the wallet alone paid it. */
export function bitcoinFeeOf({ whole, ownInputs, spent }: BitcoinFacts): bigint | undefined {
  return whole?.inputs === ownInputs ? BigInt(spent) - BigInt(whole.paid) : undefined;
}

/** What the alert of a cold wallet says about its spend. */
export function spendDetailsOf(facts: BitcoinFacts): Record<string, string | null> {
  return { spentSats: facts.spent, toAddress: facts.payee ?? null };
}
