import { announce, type Caller } from "../../../core/accounts/index.ts";
import { Refusal } from "../../../core/http/refusal.ts";
import { addressOf } from "../../../lib/bitcoin/addresses.ts";
import { type AddressType, chainOf } from "../../../lib/bitcoin/chain-codes.ts";
import type { NetworkName } from "../../../lib/bitcoin/networks.ts";
import { type Guarded, nameOf } from "../guarded.ts";
import { type CosignerParts, inTurn } from "../parts.ts";
import { LONGEST_GAP, Purse } from "./purse.ts";

/** Hands out the next address, once it is being watched. */
export async function issueAddress(
  parts: CosignerParts,
  caller: Caller,
  wallet: Guarded,
  type: AddressType,
  label: string | null,
) {
  const [purse, chain] = [new Purse(parts, wallet), chainOf(type, "receive")];
  for (;;) {
    const { last } = await parts.store.db
      .selectFrom("guarded_addresses")
      .select((eb) => eb.fn.max<number | null>("position").as("last"))
      .where((eb) => eb.and({ guarded_id: wallet.id, chain }))
      .executeTakeFirstOrThrow();
    const { seen, mined } = await purse.frontier(chain);
    const position = Math.max((last ?? -1) + 1, seen);
    if (position - mined >= LONGEST_GAP) {
      throw new Refusal(
        409,
        `The last ${LONGEST_GAP} ${type} addresses have no confirmed payment, and a recovery would look no further. Use one of those.`,
      );
    }
    const { script } = await purse.watched({ chain, position });
    const address = (await addressOf(script, wallet.network as NetworkName)) as string;
    const issued = await inTurn(parts, async (tx) => {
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
      const title = `Wallet ${nameOf(wallet)} has a new address, ${address}`;
      const data = { guardedWalletId: wallet.id, address, chain, index: position };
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
