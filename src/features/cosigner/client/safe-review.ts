import { z } from "zod";
import { MalformedError } from "../../../lib/bitcoin/bytes.ts";
import type { Hex } from "../../../lib/evm/addresses.ts";
import type { RecoverySheet } from "../recovery-sheet.ts";
import { hashOf, type Safe, safeEffects, safeTxSchema, signHash } from "../safe/transaction.ts";
import type { Review } from "./review.ts";

const typedSchema = z.object({
  domain: z.object({ chainId: z.int(), verifyingContract: z.string() }),
  message: safeTxSchema,
});

export const safeOf = ({ chainId = 0, address = "" }: RecoverySheet): Safe => ({
  chainId,
  address: address as Hex,
});

/**
 * Takes a spend from the API, or its `typedData`. The hash is computed here, not taken from the
 * tower.
 */
export function reviewSafeTx(sheet: RecoverySheet, given: unknown, secret: Hex): Review {
  const { data } = typedSchema.safeParse(
    (given as { typedData?: unknown } | null)?.typedData ?? given,
  );
  if (!data) throw new MalformedError("it is not the typedData of a Safe's transaction");
  const [{ domain, message }, safe] = [data, safeOf(sheet)];
  if (domain.chainId !== safe.chainId || domain.verifyingContract.toLowerCase() !== safe.address) {
    throw new MalformedError("it is for another Safe, or another chain, than this sheet's");
  }
  // Only the tower could supply a symbol and decimals, so a token amount is shown in base units.
  const token = { id: `${sheet.network}:${message.to}`, symbol: null, decimals: null };
  const digest = hashOf(safe, message);
  return {
    digest,
    effects: safeEffects(sheet.network, safe.address, message, token),
    sign: async () => ({ signature: await signHash(digest, secret) }),
  };
}
