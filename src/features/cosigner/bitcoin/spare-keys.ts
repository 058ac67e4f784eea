// Keys that Belfry makes before their wallet, so that a client can sign the xpub or write it down.
import { announce, type Caller } from "../../../core/accounts/index.ts";
import { Refusal } from "../../../core/http/refusal.ts";
import type { Db } from "../../../core/store/store.ts";
import { storeKey } from "../guarded-wallets.ts";
import { type CosignerParts, writeLocked } from "../parts.ts";
import { newKey } from "./keys.ts";

/** None is ever deleted, since someone may have derived an address from it and been paid there. */
const MOST_SPARE = 1000;

function spareKeysOf(db: Db, workspaceId: number) {
  return db
    .selectFrom("guard_keys")
    .select("id")
    .where("workspace_id", "=", workspaceId)
    .where("xpub", "is not", null)
    .where("id", "not in", db.selectFrom("guarded_wallets").select("key_id"));
}

/** Returns its xpub. */
export async function makeSpareKey(
  parts: CosignerParts,
  caller: Caller,
  network: string,
): Promise<string> {
  const { privateExtendedKey: secret, publicExtendedKey: xpub } = newKey(network);
  await writeLocked(parts, async (tx) => {
    if ((await spareKeysOf(tx.db, caller.workspaceId).execute()).length >= MOST_SPARE)
      throw new Refusal(409, `${MOST_SPARE} of Belfry's keys await a wallet. Use one of those.`);
    await storeKey(tx, parts, caller.workspaceId, { secret, address: null, xpub });
    const title = "Belfry has a new key, for a Bitcoin wallet that is yet to be made";
    await announce(tx, parts, caller, { type: "guard.key_made", network, title, data: { xpub } });
  });
  return xpub;
}

export async function findSpareKey(
  db: Db,
  workspaceId: number,
  xpub: string,
): Promise<{ id: number }> {
  const key = await spareKeysOf(db, workspaceId).where("xpub", "=", xpub).executeTakeFirst();
  if (key) return key;
  throw new Refusal(409, "belfryKey: Belfry did not make it, or it belongs to a wallet already");
}
