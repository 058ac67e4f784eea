import { announce, type Caller } from "../../core/accounts/index.ts";
import type { Once } from "../../core/http/idempotency.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Db, Tx } from "../../core/store/store.ts";
import { prepareGuard } from "../wallets/index.ts";
import { nameOf } from "./guarded.ts";
import type { Founding } from "./orders.ts";
import { type CosignerParts, railOf, requireAllowed } from "./parts.ts";

/** A list works out the balances of all of them. */
const MOST_WALLETS = 200;

function namesIn(db: Db, workspaceId: number): Promise<{ id: number; name: string }[]> {
  return db
    .selectFrom("guarded_wallets")
    .select(["id", "name"])
    .where("workspace_id", "=", workspaceId)
    .execute();
}

/** Without `id`, it is for a new wallet. */
export async function requireFreeName(
  db: Db,
  workspaceId: number,
  name: string,
  id?: number,
): Promise<void> {
  const others = (await namesIn(db, workspaceId)).filter((wallet) => wallet.id !== id);
  if (others.some((wallet) => wallet.name.toLowerCase() === name.toLowerCase())) {
    throw new Refusal(409, "name: another guarded wallet has it");
  }
  if (others.length >= MOST_WALLETS)
    throw new Refusal(409, `A workspace may have ${MOST_WALLETS} guarded wallets.`);
}

export async function storeKey(
  { db }: Tx,
  { secret, clock }: CosignerParts,
  workspace_id: number,
  key: { secret: string; address: string | null },
): Promise<number> {
  const row = {
    workspace_id,
    address: key.address,
    sealed: secret.seal(key.secret),
    created_at: clock.now(),
  };
  return (await db.insertInto("guard_keys").values(row).returning("id").executeTakeFirstOrThrow())
    .id;
}

/** Makes a guarded wallet and starts to watch it, both or neither. Returns its id. */
export async function foundWallet(
  parts: CosignerParts,
  caller: Caller,
  founding: Founding,
  once: Once,
): Promise<number> {
  const { store, secret, clock } = parts;
  const [{ name, group = null, network }, { workspaceId }] = [founding, caller];
  const earlier = await once.earlier(store.db);
  if (earlier !== undefined) return earlier;
  const rail = railOf(parts, network);
  await requireAllowed(parts, rail);
  const { terms, key, reading, ready, furnish } = await rail.found(workspaceId, founding);
  const watch = await prepareGuard(parts, reading, name);

  return store.write((tx) =>
    once.make(tx, async () => {
      await requireFreeName(tx.db, workspaceId, name);
      const made = await tx.db
        .insertInto("guarded_wallets")
        .values({
          workspace_id: workspaceId,
          wallet_id: (await watch(tx, caller)).id,
          key_id: "id" in key ? key.id : await storeKey(tx, parts, workspaceId, key),
          network,
          name,
          group_name: group,
          terms_sealed: secret.seal(JSON.stringify(terms)),
          ready: ready ? 1 : 0,
          created_at: clock.now(),
        })
        .onConflict((conflict) => conflict.doNothing())
        .returning("id")
        .executeTakeFirst();
      if (!made)
        throw new Refusal(
          409,
          "safeAddress: that Safe, or Belfry's key in it, belongs to a guarded wallet already",
        );
      await furnish?.(tx);
      const data = { guardedWalletId: made.id, walletId: reading.handle, name };
      await announce(tx, parts, caller, {
        type: "guard.created",
        network,
        title: `Wallet ${nameOf(founding)} is guarded`,
        data,
      });
      tx.announce("spends");
      return made.id;
    }),
  );
}
