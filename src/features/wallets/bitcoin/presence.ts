import { Loop } from "../../../core/scheduler/loop.ts";
import { MINUTE, type Millis, SECOND, steadyNow } from "../../../lib/clock.ts";
import type { Entry } from "../entry.ts";
import { Ledger } from "../ledger.ts";
import type { Following } from "./history-scanner.ts";

/**
 * How long a payment has to be absent: time for its replacement to be read, or if we have only
 * heard of it, for a slow source's list to show it.
 */
const GRACE = { listed: 5 * SECOND, unlisted: 2 * MINUTE };

/** Older ones come back when a source shows them whole, or in a block. */
const MOST_AWAITED = 1000;

type Unconfirmed = Pick<Entry, "wallet_id" | "hash" | "state">;

/** Tracks whether each unconfirmed payment is still in some mempool, or is in one again. */
export function presenceLoop(parts: Following, hasWallets: () => boolean): Loop {
  const { store, network, clock } = parts;
  let listed = new Set<string>();
  let absent = new Map<string, { since: Millis; mark: number }>();

  async function unconfirmed(): Promise<Unconfirmed[]> {
    const all = store.db
      .selectFrom("wallet_transactions")
      .select(["wallet_id", "hash", "state"])
      .where("network", "=", network);
    const gone = all
      .where("state", "in", ["dropped", "reorged"])
      .orderBy("id", "desc")
      .limit(MOST_AWAITED);
    return [...(await all.where("state", "=", "pending").execute()), ...(await gone.execute())];
  }

  /** Those that a source holds to be mined, on a branch that is not ours. */
  async function onRivalBranches(): Promise<Set<string>> {
    const blocks = [...(await parts.follower().rivalBlocks())].slice(-500);
    if (blocks.length === 0) return new Set();
    const sightings = store.db
      .selectFrom("wallet_sightings")
      .select("hash")
      .where("network", "=", network);
    return new Set(
      (await sightings.where("block_hash", "in", blocks).execute()).map(({ hash }) => hash),
    );
  }

  async function review(entries: Unconfirmed[]): Promise<Unconfirmed[]> {
    const follower = parts.follower();
    const mined = await onRivalBranches();
    const [wasListed, wasAbsent, now] = [listed, absent, steadyNow(clock)];
    [listed, absent] = [new Set(), new Map()];
    return entries.filter(({ hash, state }) => {
      const present = follower.inMempoolAt([hash]) !== undefined;
      if (present || wasListed.has(hash)) listed.add(hash);
      if (state !== "pending") return present;
      if (present || mined.has(hash)) return false;
      // It may have left the mempool for a block that we have yet to read.
      const absence = wasAbsent.get(hash) ?? { since: now, mark: follower.lookNow() };
      absent.set(hash, absence);
      const waited = now - absence.since >= GRACE[listed.has(hash) ? "listed" : "unlisted"];
      return waited && follower.hasSeenAllSince(absence.mark);
    });
  }

  return new Loop(parts, {
    purpose: `track unconfirmed payments on ${network}`,
    period: () => 2 * SECOND,
    async step() {
      const entries = hasWallets() ? await unconfirmed() : [];
      const turned = entries.length > 0 ? await review(entries) : [];
      if (turned.length === 0) return;
      await store.write(async (tx) => {
        const ledger = await Ledger.open(tx, network, clock.now());
        await ledger.load(turned);
        for (const key of turned) {
          const entry = ledger.get(key);
          // A sighting may have come in between.
          if (entry?.state === key.state)
            ledger.set({ ...entry, state: key.state === "pending" ? "dropped" : "pending" });
        }
        await ledger.commit();
      });
    },
  });
}
