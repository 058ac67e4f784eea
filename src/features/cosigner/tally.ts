import { z } from "zod";
import type { Db } from "../../core/store/store.ts";

/** Limited, because listing wallets computes the balances of all of them. */
export const MAX_GUARDED_WALLETS = 200;

export const guardTallyView = z.object({
  wallets: z.int(),
  frozen: z.int().describe("Wallets that are frozen, alone or with their workspace"),
  waitingSpends: z.int(),
  waitingChanges: z.int().describe("Loosenings that go through unless someone rejects them"),
});

export async function guardTallyOf(
  db: Db,
  workspace_id: number,
): Promise<z.infer<typeof guardTallyView>> {
  const wallets = await db
    .selectFrom("guarded_wallets")
    .select("frozen_at")
    .where("workspace_id", "=", workspace_id)
    .execute();
  const whole = await db
    .selectFrom("guard_settings")
    .select("frozen_at")
    .where("workspace_id", "=", workspace_id)
    .executeTakeFirst();
  const waiting = await db
    .selectFrom("approvals")
    .select("spend_id")
    .where((eb) => eb.and({ workspace_id, state: "pending" }))
    .execute();
  const waitingChanges = waiting.filter(({ spend_id }) => spend_id === null).length;
  return {
    wallets: wallets.length,
    frozen: wallets.filter(({ frozen_at }) => (frozen_at ?? whole?.frozen_at ?? null) !== null)
      .length,
    waitingSpends: waiting.length - waitingChanges,
    waitingChanges,
  };
}

export async function hasGuardedWallets(db: Db, workspaceId: number): Promise<boolean> {
  const query = db.selectFrom("guarded_wallets").select("id").limit(1);
  return (await query.where("workspace_id", "=", workspaceId).executeTakeFirst()) !== undefined;
}
