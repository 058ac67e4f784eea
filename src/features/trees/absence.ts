import type { Follower } from "../../core/chain/follow/follower.ts";
import { Loop } from "../../core/scheduler/loop.ts";
import { type Context, type Tx, takeTurn } from "../../core/store/store.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import { SECOND } from "../../lib/clock.ts";

type MoveKey = { tree_id: number; txid: string };

async function forget(tx: Tx, key: MoveKey): Promise<void> {
  const move = tx.db.updateTable("tree_moves").where((eb) => eb.and(key));
  await move.set({ pending: 0 }).execute();
  // An opening that never confirmed is the owner's only for as long as they said.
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

/** Notes which moves have left the mempools, once the blocks that they may have left for are read. */
export function absenceLoop(parts: Context & { network: NetworkName; follower(): Follower }): Loop {
  const { store, network, follower } = parts;
  /** For each move that is missed, the follower's mark from when it first was. */
  let missed = new Map<string, number>();
  let period = 0;
  const isAbsent = ({ txid }: MoveKey): boolean => follower().inMempoolAt([txid]) === undefined;
  return new Loop(parts, {
    purpose: `track the unconfirmed moves of trees on ${network}`,
    period: () => period,
    async step() {
      const pending = await store.db
        .selectFrom("tree_moves")
        .innerJoin("trees", "trees.id", "tree_id")
        .select(["tree_id", "txid"])
        .where((eb) => eb.and({ network, pending: 1 }))
        .execute();
      period = pending.length > 0 ? SECOND : 10 * SECOND;
      const absent = follower().seesMempools ? pending.filter(isAbsent) : [];
      const mark = absent.some(({ txid }) => !missed.has(txid)) ? follower().lookNow() : 0;
      missed = new Map(absent.map(({ txid }) => [txid, missed.get(txid) ?? mark]));
      const gone = absent.filter(({ txid }) =>
        follower().hasSeenAllSince(missed.get(txid) ?? mark),
      );
      if (gone.length === 0) return;
      await store.write(async (tx) => {
        await takeTurn(tx, "events");
        for (const key of gone.filter(isAbsent)) await forget(tx, key);
      });
    },
  });
}
