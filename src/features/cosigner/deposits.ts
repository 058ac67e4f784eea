import type { Selectable } from "kysely";
import type { Schema } from "../../core/store/schema.ts";
import type { Db } from "../../core/store/store.ts";
import type { Guarded } from "./guarded.ts";
import type { CosignerOptions } from "./parts.ts";

export type Deposit = Selectable<Schema["deposits"]>;

export function screens({ screeningList, screeningUrl }: CosignerOptions): boolean {
  return screeningList !== undefined || screeningUrl !== undefined;
}

/** The transactions whose coins may not move: those that are held, and those not yet screened. */
export async function frozenDeposits(
  db: Db,
  options: CosignerOptions,
  wallet: Guarded,
): Promise<Set<string>> {
  const rows = await db
    .selectFrom("deposits")
    .select("hash")
    .where("state", "in", screens(options) ? ["held", "unscreened"] : ["held"])
    .where((eb) => eb.and({ wallet_id: wallet.wallet_id, network: wallet.network }))
    .where((eb) =>
      eb.not(
        eb.exists(
          eb
            .selectFrom("wallet_vouchers as own")
            .select("digest")
            .whereRef("own.wallet_id", "=", "deposits.wallet_id")
            .whereRef("own.digest", "=", "deposits.hash"),
        ),
      ),
    )
    .execute();
  return new Set(rows.map(({ hash }) => hash));
}
