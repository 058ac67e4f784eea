// BitGo's keychains. A wallet that was made through another API has ones that follow from its id.
import type { Selectable } from "kysely";
import { type Caller, hasScope } from "../../core/accounts/index.ts";
import type { Schema } from "../../core/store/schema.ts";
import type { Db } from "../../core/store/store.ts";
import { HOLDERS, type Holder } from "../../lib/bitcoin/two-of-three.ts";
import { VERSIONS, withoutOrigin, withVersion } from "../../lib/bitcoin/xpubs.ts";
import type { GuardedView } from "../cosigner/index.ts";
import type { Coin } from "./coins.ts";
import { notFound } from "./errors.ts";
import { idOf, numberOf } from "./ids.ts";
import type { BitgoParts } from "./parts.ts";

export type StoredKey = Selectable<Schema["bitgo_keys"]>;

export interface KeyView {
  id: string;
  pub: string;
  source: StoredKey["source"];
  type: "independent";
  isBitGo: boolean;
  derivedFromParentWithSeed?: string | undefined;
  encryptedPrv?: string | undefined;
  /** Why there is no `encryptedPrv`. */
  warning?: string | undefined;
}

const WHY_NOT_KEPT = {
  user: "Belfry does not have this private key, so keep it yourself, and sign with prv instead of walletPassphrase. It stores an uploaded one only under --bitgo-keep-user-keys, since a stolen tower and a guessed passphrase could then spend.",
  backup: "Belfry never stores a backup key. Yours is the only copy, so keep it safe.",
};

const WHY_WITHHELD = "Only a caller who may spend is given the encrypted private key.";

export const asBitgoXpub = (key: string): string =>
  withVersion(withoutOrigin(key), VERSIONS.main.public);

function viewOf(id: string, pub: string, source: KeyView["source"]): KeyView {
  const warning = source === "user" || source === "backup" ? WHY_NOT_KEPT[source] : undefined;
  return { id, pub, source, type: "independent", isBitGo: source === "bitgo", warning };
}

export function viewStoredKey({ secret }: BitgoParts, caller: Caller, key: StoredKey): KeyView {
  const view = {
    ...viewOf(idOf("key", key.id), key.xpub, key.source),
    derivedFromParentWithSeed: key.derivation_seed ?? undefined,
  };
  if (!key.private_sealed) return view;
  // Whoever has it can guess at the passphrase at leisure.
  if (caller.role === "viewer" || !hasScope(caller, "spends:write"))
    return { ...view, warning: WHY_WITHHELD };
  const encryptedPrv = secret.unseal("bitgo_keys.private_sealed", key);
  return { ...view, encryptedPrv, warning: undefined };
}

export const ownKeyKind = (holder: Holder): string => `${holder} key`;

/** The user's, the backup and Belfry's key, for a wallet that has no stored ones. */
export function ownKeysOf({ id, keys }: GuardedView): KeyView[] {
  return HOLDERS.map((holder) =>
    viewOf(
      idOf(ownKeyKind(holder), id),
      asBitgoXpub(keys[holder]),
      holder === "belfry" ? "bitgo" : holder,
    ),
  );
}

export function storedKeysOf(db: Db, { workspaceId }: Caller, { network }: Coin) {
  const keys = db.selectFrom("bitgo_keys").selectAll();
  return keys.where((eb) => eb.and({ workspace_id: workspaceId, network }));
}

export async function storedKey(
  db: Db,
  caller: Caller,
  coin: Coin,
  id: string,
): Promise<StoredKey> {
  const query = storedKeysOf(db, caller, coin).where("id", "=", numberOf("key", id));
  const key = await query.executeTakeFirst();
  if (key) return key;
  throw notFound("key");
}

export type WalletRecord = Selectable<Schema["bitgo_wallets"]>;

export function walletRecordOf(db: Db, { id }: GuardedView): Promise<WalletRecord | undefined> {
  return db.selectFrom("bitgo_wallets").selectAll().where("guarded_id", "=", id).executeTakeFirst();
}

export function keyIdsOf({ id }: GuardedView, record: WalletRecord | undefined): string[] {
  if (!record) return HOLDERS.map((holder) => idOf(ownKeyKind(holder), id));
  const { user_key_id, backup_key_id, bitgo_key_id } = record;
  return [user_key_id, backup_key_id, bitgo_key_id].map((keyId) => idOf("key", keyId));
}
