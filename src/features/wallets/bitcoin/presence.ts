import type { Subscription, Unconfirmed } from "../../../core/chain/tracker/mempool.ts";
import { groupBy } from "../../../lib/batches.ts";
import { type Millis, SECOND } from "../../../lib/clock.ts";
import { Ledger } from "../ledger.ts";
import { keyOf, type WalletTx } from "../wallet-tx.ts";
import type { Following } from "./history-scanner.ts";

/** Time for the replacement of a payment to be read, so that it is not called dropped first. */
const GRACE: Millis = 5 * SECOND;

/** Older ones come back when a source shows them whole, or in a block. */
const MOST_AWAITED = 1000;

type Payment = Unconfirmed & Pick<WalletTx, "wallet_id" | "hash" | "state">;

/** Marks a pending payment as dropped, and a dropped one as pending when it is in a mempool again. */
export function paymentPresence(
  parts: Following,
  hasWallets: () => boolean,
): Subscription<Payment> {
  const { store, network, clock } = parts;

  /** By txid, the blocks that hold it on a branch which some source still follows. */
  async function rivalSightings(): Promise<Map<string, { block_hash: string }[]>> {
    const blocks = [...(await parts.follower().rivalBlocks())].slice(-500);
    if (blocks.length === 0) return new Map();
    const sightings = store.db
      .selectFrom("wallet_sightings")
      .select(["hash", "block_hash"])
      .where("network", "=", network)
      .where("block_hash", "in", blocks);
    return groupBy(await sightings.execute(), ({ hash }) => hash);
  }

  return {
    subject: "unconfirmed payments",
    grace: GRACE,
    isActive: hasWallets,

    async unconfirmed() {
      if (!hasWallets()) return [];
      const all = store.db
        .selectFrom("wallet_transactions")
        .select(["wallet_id", "hash", "state", "at as firstSeenAt"])
        .where("network", "=", network);
      const pending = await all.where("state", "=", "pending").execute();
      const undone = all.where("state", "in", ["dropped", "reorged"]).orderBy("id", "desc");
      const gone = await undone.limit(MOST_AWAITED).execute();
      const rivals = pending.length > 0 ? await rivalSightings() : undefined;
      return [...pending, ...gone].map((row) => {
        const isDropped = row.state !== "pending";
        const blocks = isDropped ? [] : rivals?.get(row.hash)?.map((one) => one.block_hash);
        return { ...row, key: `${keyOf(row)} ${row.state}`, txids: [row.hash], blocks, isDropped };
      });
    },

    async update(statuses) {
      const turned = statuses
        .filter(([{ isDropped }, { state }]) => state === (isDropped ? "mempool" : "dropped"))
        .map(([payment]) => payment);
      if (turned.length === 0) return undefined;
      await store.write(async (tx) => {
        const ledger = await Ledger.open(tx, network, clock.now());
        await ledger.load(turned);
        for (const payment of turned) {
          const walletTx = ledger.get(payment);
          // A sighting may have come in between.
          if (walletTx?.state === payment.state)
            ledger.set({ ...walletTx, state: payment.isDropped ? "pending" : "dropped" });
        }
        await ledger.commit();
      });
      return undefined;
    },
  };
}
