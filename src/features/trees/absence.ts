import type { Subscription, Unconfirmed } from "../../core/chain/tracker/mempool.ts";
import type { BitcoinChain } from "../../core/feature.ts";
import { type Tx, writeUnderLock } from "../../core/store/store.ts";

type MoveKey = { tree_id: number; txid: string };
type PendingMove = MoveKey & Unconfirmed & { standing: string; expected_until: number | null };

/** An opening that never confirmed counts as the owner's only until their announcement expires. */
async function expectAfresh(tx: Tx, key: MoveKey): Promise<void> {
  const mined = tx.db
    .selectFrom("tree_sightings")
    .select("txid")
    .where((eb) => eb.and(key));
  await tx.db
    .updateTable("tree_moves")
    .set({ standing: "announced" })
    .where((eb) => eb.and({ ...key, standing: "expected" }))
    .where("expected_until", "is not", null)
    .where("txid", "not in", mined)
    .execute();
}

/** Notes which of the trees' unconfirmed transactions have been dropped. */
export function movePresence({
  store,
  network,
  follower,
}: Pick<BitcoinChain, "store" | "network" | "follower">): Subscription<PendingMove> {
  return {
    subject: "the unconfirmed transactions of trees",
    async unconfirmed() {
      const pending = await store.db
        .selectFrom("tree_moves")
        .innerJoin("trees", "trees.id", "tree_id")
        .select(["tree_id", "txid", "standing", "tree_moves.expected_until"])
        .where((eb) => eb.and({ network, pending: 1 }))
        .execute();
      return pending.map((move) => ({
        ...move,
        key: `${move.tree_id} ${move.txid}`,
        txids: [move.txid],
      }));
    },
    async update(statuses) {
      // One that may be in a gap stays pending. If it shows in a mempool again, it had left.
      const absent = statuses.filter(
        ([{ standing, expected_until }, status]) =>
          status.state === "dropped" ||
          (status.state === "unknown" &&
            status.because === "gap" &&
            standing === "expected" &&
            expected_until !== null),
      );
      if (absent.length === 0) return undefined;
      await writeUnderLock(store, async (tx) => {
        for (const [{ tree_id, txid }, { state }] of absent) {
          if (follower().inMempoolAt([txid]) !== undefined) continue;
          await expectAfresh(tx, { tree_id, txid });
          if (state !== "dropped") continue;
          const move = tx.db.updateTable("tree_moves").where((eb) => eb.and({ tree_id, txid }));
          await move.set({ pending: 0 }).execute();
          tx.announce("rescues");
        }
      });
      return undefined;
    },
  };
}
