import { requestLookBacks } from "../../core/chain/follow/lookback-queue.ts";
import type { Match } from "../../core/chain/index/key-index.ts";
import { branchOf, confirmationIn } from "../../core/chain/tracker/status.ts";
import type { SeenIn } from "../../core/chain/watcher.ts";
import { Loop } from "../../core/scheduler/loop.ts";
import type { Secret } from "../../core/store/secret.ts";
import { type Db, type Tx, takeLock } from "../../core/store/store.ts";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import { splitOutpoint } from "../../lib/bitcoin/transaction.ts";
import { MINUTE } from "../../lib/clock.ts";
import { ENDED, type Job, openJobs } from "./jobs.ts";
import { coinOf, loadLadder } from "./ladder.ts";
import type { RaceParts } from "./race.ts";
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

/**
 * Finds out whether a trigger's coin was spent before its file was armed. A block older than our
 * first could be one source's forgery, so every source is asked about it, again at each block.
 */
export function earlierSpendLoop(
  parts: RaceParts & { network: NetworkName; secret: Secret },
): Loop {
  const { store, secret, network, broadcaster, follower } = parts;
  /** For each job's trigger, the height at which a source's unverified claim was last checked. */
  let tested = new Map<string, number | undefined>();
  const keyOf = (job: Job): string => `${job.id} ${job.trigger}`;

  async function inquire(job: Job): Promise<void> {
    const { rescue_id, trigger: trigger_txid } = job;
    const said = { rescue_id, trigger_txid, hearsay: 1 } as const;
    const rumours = store.db
      .selectFrom("rescue_spends")
      .select("believed")
      .where((eb) => eb.and(said));
    const rows = await rumours.where("block_hash", "!=", "").execute();
    const [isNew, { height }] = [!tested.has(keyOf(job)), follower()];
    if (rows.length === 0 ? !isNew || ENDED.includes(job.state) : tested.get(keyOf(job)) === height)
      return;
    const coin = coinOf(await loadLadder(store.db, secret, rescue_id, trigger_txid), trigger_txid);
    if (!coin) return;
    if (rows.length === 0) {
      const watches = [{ txids: [], outpoints: [coin] }];
      await store.write((tx) => requestLookBacks(tx, [{ network, watches }]));
      tested.set(keyOf(job), undefined);
      return;
    }
    const believed = (await broadcaster.mayBeUnspent(coin)) ? 0 : 1;
    if (rows.some((row) => row.believed !== believed)) {
      await store.write(async (tx) => {
        await tx.db
          .updateTable("rescue_spends")
          .set({ believed })
          .where((eb) => eb.and(said))
          .execute();
        tx.announce("rescues");
      });
    }
    tested.set(keyOf(job), height);
  }

  return new Loop(parts, {
    purpose: `ask after the coins of rescues on ${network}`,
    period: () => MINUTE,
    async step() {
      const jobs = (await openJobs(store.db, network)).filter(({ spend }) => spend !== "missing");
      const keys = new Set(jobs.map(keyOf));
      tested = new Map([...tested].filter(([key]) => keys.has(key)));
      for (const job of jobs) await inquire(job);
    },
  });
}
