import { z } from "zod";

// These are stored as JSON. Amounts are strings of sats.

const amount = z.string();

/** Which path of a timelocked wallet signed. One input by a recovery path makes it `recovery`. */
const signing = z.object({
  path: z.enum(["primary", "recovery", "unknown"]),
  /** `locks` when the sequences and the lock time alone rule out every recovery path. */
  evidence: z.enum(["witness", "locks"]).optional(),
  recoveryPaths: z.array(z.object({ number: z.int(), timelock: z.string() })),
});

export type Signing = z.infer<typeof signing>;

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
  /** Set when the amounts of the wallet's inputs are not known. `spent` is then the least possible. */
  unpriced: z.boolean().optional(),
  signing: signing.optional(),
});

export type BitcoinFacts = z.infer<typeof bitcoinFacts>;

/** The fee, where the wallet alone paid it. */
export function bitcoinFeeOf(facts: BitcoinFacts): bigint | undefined {
  const { whole, ownInputs, spent, unpriced } = facts;
  return whole?.inputs === ownInputs && !unpriced ? BigInt(spent) - BigInt(whole.paid) : undefined;
}

/** Whether the wallet's outputs may be income or change: no source has said what the inputs were. */
export function isUnexplained({ whole, coinbase, ownInputs, unpriced }: BitcoinFacts): boolean {
  return !whole && !coinbase && (ownInputs === 0 || unpriced === true);
}

export function howSigned({ path, recoveryPaths }: Signing): string {
  if (path === "primary") return "It was signed by the primary path.";
  if (path === "unknown")
    return "It is not known whether the primary or a recovery path signed it.";
  const names = recoveryPaths.map(({ number, timelock }) => `recovery path ${number}, ${timelock}`);
  return `It was signed by ${names.join(", and by ")}.`;
}

/** What the alert of a cold wallet says about its spend. */
export function spendDetailsOf(facts: BitcoinFacts): Record<string, string | number | null> {
  const { spent, payee, signing } = facts;
  const [recovery] = signing?.recoveryPaths ?? [];
  return {
    spentSats: spent,
    toAddress: payee ?? null,
    ...(signing && {
      howSigned: howSigned(signing),
      signedPath: signing.path,
      pathEvidence: signing.evidence ?? null,
      recoveryPath: recovery?.number ?? null,
      timelock: recovery?.timelock ?? null,
    }),
  };
}
