import { requestLookBacks } from "../../core/chain/follow/lookback-queue.ts";
import type { SeenIn } from "../../core/chain/watcher.ts";
import type { Secret } from "../../core/store/secret.ts";
import type { Tx } from "../../core/store/store.ts";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import { outpointNamed } from "../../lib/bitcoin/transaction.ts";
import type { Clock } from "../../lib/clock.ts";
import type { Step } from "../../lib/planner/index.ts";
import { addKeylessWatch, type RaiseAlerts } from "../vaults/index.ts";
import { announceTree } from "./announcements.ts";
import { judge } from "./rules.ts";
import { Steps } from "./steps.ts";
import { amend, lockTree, spentCoins, type TreeRow } from "./trees.ts";

export interface SightingParts {
  secret: Secret;
  clock: Clock;
  raiseAlerts: RaiseAlerts;
}

/** A transaction that trips a tree's watch, with the coins that it was seen to spend. */
export interface Sighting {
  watchId: number;
  txid: Hash;
  coins: string[];
}

/**
 * Stores a sighting. A spend that nobody announced raises an alert, and may start the push to cold.
 */
export async function recordSighting(
  tx: Tx,
  parts: SightingParts,
  sighting: Sighting,
  seenIn: SeenIn,
): Promise<void> {
  const found = await lockTree(tx, "watch_id", sighting.watchId);
  if (!found) return;
  const { txid } = sighting;
  const now = parts.clock.now();
  const key = { tree_id: found.id, txid };
  const steps = new Steps(tx.db, parts.secret, found);
  const step = await steps.find(txid);
  const known = await tx.db
    .selectFrom("tree_moves")
    .selectAll()
    .where((eb) => eb.and(key))
    .executeTakeFirst();
  const judged = known?.standing === "announced" ? undefined : known?.standing;
  const circumstances = {
    kind: step?.kind,
    announcement: known,
    height: seenIn.block?.height,
    now,
  };
  const judgement = judged
    ? undefined
    : judge({ ...circumstances, alreadyAlerting: await hasOpenAlert(tx, found) });
  const standing = judged ?? (judgement === "expected" ? judgement : "unexpected");
  const coins = step?.spends ?? [...new Set([...spentCoins(known?.coins), ...sighting.coins])];
  await storeMove(tx, key, { standing, coins: JSON.stringify(coins) }, seenIn);

  const treeRow =
    standing === "unexpected"
      ? await alertOnCoins(tx, parts, found, { ...sighting, coins }, seenIn)
      : found;
  if (!judgement) return;
  if (step && seenIn.past) await lookBackFrom(tx, treeRow, steps, step);
  if (treeRow.state !== "armed") return;
  const what = step?.name ?? `the spend of ${await namesOf(steps, coins)}`;
  const [footer, data] = [`\n\nTransaction: ${txid}`, { txid, step: step?.name ?? null }];
  if (judgement !== "alarm") {
    const words = `Belfry has seen ${what}${known ? ", as announced" : ""}.${footer}`;
    return announceTree(tx, treeRow, { type: "tree.moved", words, data }, now);
  }
  const cause = known ? `The announcement of ${what} had run out` : `Nobody announced ${what}`;
  const words = `${cause}, so all that is left goes to your cold wallet.${footer}`;
  const alarmed = await amend(tx, treeRow, { state: "pushing", alarm_txid: txid });
  await announceTree(tx, alarmed, { type: "tree.alarmed", words, data }, now);
}

async function storeMove(
  tx: Tx,
  key: { tree_id: number; txid: Hash },
  facts: { standing: "expected" | "unexpected"; coins: string },
  seenIn: SeenIn,
): Promise<void> {
  // A source's unverified claim about a block counts only as a mempool sighting, until we scan the
  // block.
  const block = seenIn.hearsay ? undefined : seenIn.block;
  await tx.db
    .insertInto("tree_moves")
    .values({ ...key, ...facts, pending: block ? 0 : 1 })
    .onConflict((conflict) =>
      conflict
        .columns(["tree_id", "txid"])
        .doUpdateSet({ ...facts, ...(!block && { pending: 1 }) }),
    )
    .execute();
  tx.announce("rescues");
  if (!block) return;
  await tx.db
    .insertInto("tree_sightings")
    .values({ ...key, block_hash: block.hash, height: block.height })
    .onConflict((conflict) => conflict.doNothing())
    .execute();
}

async function hasOpenAlert({ db }: Tx, { state, alert_id }: TreeRow): Promise<boolean> {
  if (state !== "armed") return true;
  const alert = await db
    .selectFrom("alerts")
    .select("acknowledged_at")
    .where("id", "=", alert_id ?? 0)
    .executeTakeFirst();
  return alert?.acknowledged_at === null;
}

async function namesOf(steps: Steps, outpoints: string[]): Promise<string> {
  const made = (await steps.find(outpoints[0]?.slice(0, 64) ?? ""))?.coins ?? [];
  const name = made.find(({ outpoint }) => outpoint === outpoints[0])?.name ?? "a coin";
  return outpoints.length > 1 ? `${name} and ${outpoints.length - 1} more` : name;
}

/** Each coin has its own alert, so that acknowledging one covers no other. */
async function alertOnCoins(
  tx: Tx,
  { raiseAlerts, clock }: SightingParts,
  treeRow: TreeRow,
  { txid, coins }: Sighting,
  seenIn: SeenIn,
): Promise<TreeRow> {
  const key = { tree_id: treeRow.id, coin: coins[0] as string };
  const bell = await tx.db
    .selectFrom("tree_bells")
    .select("watch_id")
    .where((eb) => eb.and(key))
    .executeTakeFirst();
  const watchId =
    bell?.watch_id ?? (await addKeylessWatch(tx, treeRow.vault_id, treeRow.network, clock.now()));
  if (!bell)
    await tx.db
      .insertInto("tree_bells")
      .values({ ...key, watch_id: watchId })
      .execute();
  await raiseAlerts(tx, [{ watchId, txid }], seenIn);
  const alert = await tx.db
    .selectFrom("alerts")
    .select("id")
    .where("watch_id", "=", watchId)
    .orderBy("id", "desc")
    .executeTakeFirst();
  return alert && alert.id > (treeRow.alert_id ?? 0)
    ? amend(tx, treeRow, { alert_id: alert.id })
    : treeRow;
}

/** Asks what became of a step's coins. So a look-back follows the one path that was taken. */
export async function lookBackFrom(
  tx: Tx,
  { network }: TreeRow,
  steps: Steps,
  step: Step,
  spent = 0,
): Promise<void> {
  const children = await steps.childrenOf([step.txid]);
  const watches = step.coins
    .filter(({ kind }) => kind !== "cold")
    .map(({ kind, outpoint }) => ({
      outpoints: [outpointNamed(outpoint)],
      // A node without an index of spends can still find these by txid. For shards they would be too many.
      txids: children
        .filter(({ spends }) => kind === "vault" && spends.includes(outpoint))
        .map(({ txid }) => txid),
    }));
  await requestLookBacks(tx, [{ network, watches, spent }]);
}
