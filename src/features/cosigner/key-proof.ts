// Whether a wallet's user has shown that their key can sign. Until then, a deposit may be stuck.
import type { Db } from "../../core/store/store.ts";
import { NETWORK_NAMES } from "../../lib/bitcoin/networks.ts";
import type { Millis } from "../../lib/clock.ts";
import type { GuardedWallet } from "./guarded-wallets.ts";
import type { CosignerParts } from "./parts.ts";

declare module "../../core/store/schema.ts" {
  interface Schema {
    /** The wallets whose user key has signed a spend or a test. */
    key_proofs: { guarded_id: number; proven_at: Millis };
  }
}

/** The guarded wallets that have no proof. A Safe's proof is also any spend that an owner signed. */
export function unprovenWallets(db: Db) {
  const signedSafes = db
    .selectFrom("spends")
    .select("guarded_id")
    .where("submitted_at", "is not", null)
    .where("network", "not in", NETWORK_NAMES);
  return db
    .selectFrom("guarded_wallets")
    .select(["id", "name", "workspace_id"])
    .where("id", "not in", db.selectFrom("key_proofs").select("guarded_id"))
    .where("id", "not in", signedSafes);
}

export async function isKeyProven(db: Db, { id }: GuardedWallet): Promise<boolean> {
  return !(await unprovenWallets(db).where("id", "=", id).executeTakeFirst());
}

export async function recordKeyProof(
  { store, clock }: Pick<CosignerParts, "store" | "clock">,
  wallet: GuardedWallet,
): Promise<void> {
  if (await isKeyProven(store.db, wallet)) return;
  await store.write((tx) =>
    tx.db
      .insertInto("key_proofs")
      .values({ guarded_id: wallet.id, proven_at: clock.now() })
      .onConflict((conflict) => conflict.doNothing())
      .execute(),
  );
}
