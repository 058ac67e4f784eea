// Whether a wallet's user has shown that their key can sign. Until then, a deposit may be stuck.
import { Refusal } from "../../core/http/refusal.ts";
import type { Db } from "../../core/store/store.ts";
import type { GuardedWallet } from "./guarded-wallets.ts";
import type { CosignerParts } from "./parts.ts";

/** Spends from before schema 12 have no row in `key_proofs`, but their signatures name the signer. */
function storedSignature(db: Db, { id, terms }: GuardedWallet): Promise<object | undefined> {
  const signer = terms.kind === "safe" ? terms.keys.user : "user";
  return db
    .selectFrom("spends")
    .select("id")
    .where("guarded_id", "=", id)
    .where("signature", "like", `%"${signer}"%`)
    .limit(1)
    .executeTakeFirst();
}

export async function isKeyProven(db: Db, wallet: GuardedWallet): Promise<boolean> {
  const proof = db.selectFrom("key_proofs").select("proven_at").where("guarded_id", "=", wallet.id);
  return Boolean((await proof.executeTakeFirst()) ?? (await storedSignature(db, wallet)));
}

export const testedWithBackup = (): Refusal =>
  new Refusal(
    400,
    "That is the backup key's signature. The test is for the key that signs day to day.",
    {
      code: "BAD_SIGNATURE",
    },
  );

export async function recordKeyProof(
  { store, clock }: Pick<CosignerParts, "store" | "clock">,
  { id }: GuardedWallet,
): Promise<void> {
  await store.write((tx) =>
    tx.db
      .insertInto("key_proofs")
      .values({ guarded_id: id, proven_at: clock.now() })
      .onConflict((conflict) => conflict.doNothing())
      .execute(),
  );
}
