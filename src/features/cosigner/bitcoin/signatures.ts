// Finds and verifies the user's signatures in a PSBT that was handed in.
import { z } from "zod";
import { Refusal } from "../../../core/http/refusal.ts";
import { turnOf } from "../../../core/threads/pool.ts";
import { parseWhole, type WholeTx } from "../../../lib/bitcoin/transaction.ts";
import type { GuardedWallet } from "../guarded-wallets.ts";
import { parseField } from "./fields.ts";
import { type PsbtRequest, readSubmittedPsbt, signatureIn } from "./psbt.ts";
import { mapYielding, pairOf, UnsignedTx, withAddresses } from "./transaction.ts";

/**
 * The backup key may sign with Belfry too, so that the rules still apply after the user key is
 * lost.
 */
const USER_SIDE_KEYS = ["user", "backup"] as const;

/** For each input: who signed it, and the signature in hex. */
export const signaturesSchema = z.array(z.tuple([z.enum(USER_SIDE_KEYS), z.string()]));
type Signature = z.infer<typeof signaturesSchema>[number];

type Body = Pick<PsbtRequest, "unsigned" | "coins">;

export const ownerOf = ({ workspace_id }: GuardedWallet): string =>
  turnOf({ workspaceId: workspace_id });

/** The transaction in a PSBT that was handed in, without any signature. */
export function unsignedIn(given: string, wallet: GuardedWallet): Promise<WholeTx> {
  return parseField("psbt", async () => {
    const { unsigned } = await readSubmittedPsbt(given, ownerOf(wallet));
    return parseWhole(Buffer.from(unsigned));
  });
}

export async function unsignedTxOf(
  wallet: GuardedWallet,
  { unsigned, coins }: Body,
): Promise<UnsignedTx> {
  return new UnsignedTx(Buffer.from(unsigned), await withAddresses(wallet.terms.keys, coins));
}

/** Throws unless `given` is the transaction in `body`, with each input signed. `what` names it. */
export async function signaturesIn(
  given: string,
  wallet: GuardedWallet,
  body: Body,
  what: string,
): Promise<Signature[]> {
  const submitted = await parseField("psbt", () => readSubmittedPsbt(given, ownerOf(wallet)));
  if (!Buffer.from(body.unsigned).equals(submitted.unsigned)) {
    throw new Refusal(400, `psbt: it is not the transaction of ${what}`, {
      code: "WRONG_TRANSACTION",
    });
  }
  const unsigned = await unsignedTxOf(wallet, body);
  return mapYielding(unsigned.inputs, ({ address }, n): Signature => {
    const input = submitted.inputs[n] ?? {};
    const offered = USER_SIDE_KEYS.flatMap((holder) =>
      [signatureIn(input, address, holder), ...(input.final ?? [])].map(
        (one) => [holder, one && Buffer.from(one)] as const,
      ),
    );
    const [holder, signature] =
      offered.find(([who, one]) => one && unsigned.isSigned(n, pairOf(who, "belfry"), who, one)) ??
      [];
    if (holder && signature) return [holder, signature.toString("hex")];
    const fault = offered.some(([, one]) => one)
      ? "has a signature that is wrong, or is not by SIGHASH_ALL or DEFAULT"
      : "has no signature by the user's key";
    const finalized =
      "is finalized, without a signature that fits with Belfry's. Hand it in as your key alone signed it";
    throw new Refusal(400, `psbt: input ${n} ${input.final ? finalized : fault}`, {
      code: "BAD_SIGNATURE",
    });
  });
}
