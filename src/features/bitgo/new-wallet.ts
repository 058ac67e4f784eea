import { z } from "zod";
import type { Caller } from "../../core/accounts/index.ts";
import { text } from "../../core/http/fields.ts";
import type { OwnApi } from "../../core/http/own-api.ts";
import type { GuardedView } from "../cosigner/index.ts";
import type { Coin } from "./coins.ts";
import { invalid, notServed } from "./errors.ts";
import { type StoredKey, storedKey, storedKeysOf } from "./keys.ts";
import type { BitgoParts } from "./parts.ts";

const signature = text(500).regex(/^[0-9a-f]+$/i, "must be in hex");

export const newWalletBody = z.object({
  label: text(100),
  m: z.int().optional(),
  n: z.int().optional(),
  keys: z.array(z.string(), "must be an array of key ids").optional(),
  keySignatures: z.object({ backup: signature, bitgo: signature }).optional(),
  enterprise: z.string().optional(),
  type: z.string().optional(),
  isCold: z.boolean().optional(),
  isCustodial: z.boolean().optional(),
  multisigType: z.string().default("onchain"),
  coinSpecific: z.looseObject({}).optional(),
});
type NewWallet = z.infer<typeof newWalletBody>;

function typeIn({
  type,
  isCold,
  isCustodial,
  multisigType,
  coinSpecific,
}: NewWallet): "hot" | "cold" {
  if (multisigType !== "onchain")
    throw notServed("Belfry has no MPC. Its wallets are 2-of-3 multisigs on the chain.");
  if (Object.keys(coinSpecific ?? {}).length > 0)
    throw notServed(
      "coinSpecific: Belfry has no wallets with descriptors or change keys of their own.",
    );
  if (isCustodial || (type !== undefined && type !== "hot" && type !== "cold"))
    throw notServed("Belfry never holds enough keys to spend, so a wallet is hot or cold.");
  return type ?? (isCold ? "cold" : "hot");
}

/** Makes a guarded wallet from three stored keys, with its first address. Returns its number. */
export async function addWallet(
  { store }: BitgoParts,
  { caller, own, coin }: { caller: Caller; own: OwnApi; coin: Coin },
  given: NewWallet,
): Promise<number> {
  const [type, { m, n, keys: ids = [], keySignatures }] = [typeIn(given), given];
  if (m !== 2 || n !== 3 || ids.length !== 3)
    throw invalid("A wallet needs m: 2, n: 3 and three keys.");
  const keys = await Promise.all(ids.map((id) => storedKey(store.db, caller, coin, id)));
  const [user, backup, bitgo] = keys as [StoredKey, StoredKey, StoredKey];
  if (keys.findIndex(({ source }) => source === "bitgo") !== 2)
    throw invalid('keys: the third, and only the third, must have the source "bitgo"');
  const copies = await storedKeysOf(store.db, caller, coin)
    .where("xpub", "=", backup.xpub)
    .execute();
  if (copies.some(({ private_sealed }) => private_sealed))
    throw invalid(
      'keys: the second was uploaded as a user\'s key, so the tower stores it, and it must store no backup key. Add another with the source "backup"',
    );
  const { id } = await own.post<GuardedView>("guarded-wallets", {
    name: given.label,
    network: coin.network,
    userKey: user.xpub,
    backupKey: backup.xpub,
    belfryKey: bitgo.xpub,
  });
  await store.write(({ db }) =>
    db
      .insertInto("bitgo_wallets")
      .values({
        ...{ guarded_id: id, type },
        ...{ user_key_id: user.id, backup_key_id: backup.id, bitgo_key_id: bitgo.id },
        backup_signature: keySignatures?.backup ?? null,
        bitgo_signature: keySignatures?.bitgo ?? null,
      })
      .execute(),
  );
  await own.post(`guarded-wallets/${id}/addresses`);
  return id;
}
