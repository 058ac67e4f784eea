import type { Match } from "../../core/chain/index/key-index.ts";
import { branchOf, confirmationIn } from "../../core/chain/tracker/status.ts";
import type { SeenIn } from "../../core/chain/watcher.ts";
import type { Secret } from "../../core/store/secret.ts";
import { type Db, type Tx, takeLock } from "../../core/store/store.ts";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import { splitOutpoint } from "../../lib/bitcoin/transaction.ts";
import type { Job } from "./jobs.ts";
import { loadLadder } from "./ladder.ts";
import type { CoinFacts } from "./standing.ts";

/** Stores where the coins of armed triggers were seen spent. What that means is worked out later. */
export async function recordSpends(
  tx: Tx,
  { secret, network }: { secret: Secret; network: NetworkName },
  matches: Match[],
  seenIn: SeenIn,
): Promise<void> {
  await takeLock(tx, "events");
  const { block } = seenIn;
  // Skip a source's unverified claim about a block. If it is true, scanning the block repeats it.
  if (seenIn.hearsay && block) return;
  // From before our first block, even that could be a forgery.
  const hearsay = seenIn.hearsay || (block && !(await branchOf(tx.db, network, block.hash)));
  for (const { watchId, transaction, spent } of matches) {
    const query = tx.db.selectFrom("rescues").select("id").where("watch_id", "=", watchId);
    const rescue = await query.executeTakeFirst();
    if (!rescue) continue;
    for (const { txid: trigger } of spent.map(splitOutpoint)) {
      const ladder = await loadLadder(tx.db, secret, rescue.id, trigger);
      await tx.db
        .insertInto("rescue_spends")
        .values({
          rescue_id: rescue.id,
          trigger_txid: trigger,
          txid: transaction.txid,
          block_hash: block?.hash ?? "",
          height: block?.height ?? 0,
          hearsay: hearsay ? 1 : 0,
          believed: hearsay ? 0 : 1,
          ours: ladder.some(({ txid }) => txid === transaction.txid) ? 1 : 0,
        })
        .onConflict((conflict) => conflict.doNothing())
        .execute();
    }
  }
  tx.announce("rescues");
}

export interface Spends extends CoinFacts {
  /** Spends that are not in the file. */
  strangers: Hash[];
}

/** A block that we scanned outranks a source's word. */
export async function spendsOf(db: Db, job: Job): Promise<Spends> {
  const rows = await db
    .selectFrom("rescue_spends")
    .selectAll()
    .where((eb) => eb.and({ rescue_id: job.rescue_id, trigger_txid: job.trigger }))
    .orderBy("hearsay")
    .execute();
  const strangers = rows.filter(({ ours }) => !ours).map(({ txid }) => txid);
  for (const { txid, block_hash: hash, height, ours, believed } of rows) {
    const confirmed = hash && believed && (await confirmationIn(db, job.network, { hash, height }));
    if (!confirmed) continue;
    const ending = { txid, height: confirmed.block.height, ours: ours === 1 };
    return { ending, contested: true, strangers };
  }
  return { ending: undefined, contested: rows.some(({ hearsay }) => !hearsay), strangers };
}
