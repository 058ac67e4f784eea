import { requestLookBacks } from "../../core/chain/follow/lookback-queue.ts";
import { Loop } from "../../core/scheduler/loop.ts";
import type { Secret } from "../../core/store/secret.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import { MINUTE } from "../../lib/clock.ts";
import { ENDED, type Job, openJobs } from "./jobs.ts";
import { coinOf, loadLadder } from "./ladder.ts";
import type { RaceParts } from "./race.ts";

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
