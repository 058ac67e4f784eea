import type { Selectable } from "kysely";
import { announce, type Caller } from "../../../core/accounts/index.ts";
import { Refusal } from "../../../core/http/refusal.ts";
import type { Schema } from "../../../core/store/schema.ts";
import { addressOf } from "../../../lib/bitcoin/addresses.ts";
import { type AddressType, chainStepOf } from "../../../lib/bitcoin/chain-codes.ts";
import type { NetworkName } from "../../../lib/bitcoin/networks.ts";
import { type GuardedWallet, quotedName } from "../guarded-wallets.ts";
import { type CosignerParts, writeLocked } from "../parts.ts";
import { GAP_LIMIT, WalletCoins } from "./wallet-coins.ts";

/** Issues the next address of a chain. It is watched before anyone can learn of it. */
export async function issueAddress(
  parts: CosignerParts,
  caller: Caller,
  wallet: GuardedWallet,
  {
    type,
    purpose,
    label,
  }: { type: AddressType; purpose: "receive" | "change"; label: string | null },
): Promise<Selectable<Schema["guarded_addresses"]>> {
  const walletCoins = new WalletCoins(parts, wallet);
  const chain = walletCoins.chainFor(type, purpose);
  for (;;) {
    const { last } = await parts.store.db
      .selectFrom("guarded_addresses")
      .select((eb) => eb.fn.max<number | null>("position").as("last"))
      .where((eb) => eb.and({ guarded_id: wallet.id, chain }))
      .executeTakeFirstOrThrow();
    const { seen, mined } = await walletCoins.nextUnused(chain);
    const position = Math.max((last ?? -1) + 1, seen);
    if (position - mined >= GAP_LIMIT) {
      throw new Refusal(
        409,
        `The last ${GAP_LIMIT} ${type} addresses have no confirmed payment, and a recovery would look no further. Use one of those.`,
      );
    }
    const { script } = await walletCoins.watchAddress({ chain, position });
    const address = (await addressOf(script, wallet.network as NetworkName)) as string;
    const issued = await writeLocked(parts, async (tx) => {
      const row = await tx.db
        .insertInto("guarded_addresses")
        .values({
          guarded_id: wallet.id,
          chain,
          position,
          address,
          label,
          created_at: parts.clock.now(),
        })
        .onConflict((conflict) => conflict.doNothing())
        .returningAll()
        .executeTakeFirst();
      const title = `Wallet ${quotedName(wallet)} has a new address, ${address}`;
      const data = {
        guardedWalletId: wallet.id,
        address,
        chain: chainStepOf(chain),
        index: position,
      };
      if (row)
        await announce(tx, parts, caller, {
          type: "guard.address_issued",
          network: wallet.network,
          title,
          data,
        });
      return row;
    });
    if (issued) return issued;
  }
}
