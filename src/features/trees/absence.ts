import type { Subscription, Unconfirmed } from "../../core/chain/tracker.ts";
import type { BitcoinChain } from "../../core/feature.ts";
import { type Tx, writeInTurn } from "../../core/store/store.ts";

type MoveKey = { tree_id: number; txid: string };

async function forget(tx: Tx, key: MoveKey): Promise<void> {
  const move = tx.db.updateTable("tree_moves").where((eb) => eb.and(key));
  await move.set({ pending: 0 }).execute();
  // An opening that never confirmed counts as the owner's only until their announcement expires.
  const mined = tx.db
    .selectFrom("tree_sightings")
    .select("txid")
    .where((eb) => eb.and(key));
  await move
    .set({ standing: "announced" })
    .where("standing", "=", "expected")
    .where("expected_until", "is not", null)
    .where("txid", "not in", mined)
    .execute();
  tx.announce("rescues");
}

/** Notes which of the trees' unconfirmed transactions have been dropped. */
export function movePresence({
  store,
  network,
  follower,
}: Pick<BitcoinChain, "store" | "network" | "follower">): Subscription<MoveKey & Unconfirmed> {
  return {
    subject: "the unconfirmed transactions of trees",
    async unconfirmed() {
      const pending = await store.db
        .selectFrom("tree_moves")
        .innerJoin("trees", "trees.id", "tree_id")
        .select(["tree_id", "txid"])
        .where((eb) => eb.and({ network, pending: 1 }))
        .execute();
      return pending.map((move) => ({
        ...move,
        key: `${move.tree_id} ${move.txid}`,
        txids: [move.txid],
      }));
    },
    async update(statuses) {
      const dropped = statuses.filter(([, { state }]) => state === "dropped");
      if (dropped.length === 0) return undefined;
      await writeInTurn(store, async (tx) => {
        for (const [{ tree_id, txid }] of dropped)
          if (follower().inMempoolAt([txid]) === undefined) await forget(tx, { tree_id, txid });
      });
      return undefined;
    },
  };
}
