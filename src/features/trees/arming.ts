import type { Caller } from "../../core/accounts/index.ts";
import { endIfOver } from "../../core/alerts/index.ts";
import { removeKeySets, storeKeySets } from "../../core/chain/index/key-index.ts";
import { createWatches } from "../../core/chain/index/watches.ts";
import { tipHeightOf } from "../../core/chain/tracker/status.ts";
import { Refusal } from "../../core/http/refusal.ts";
import { PRUNE_BATCH, type Pruner } from "../../core/store/prune.ts";
import type { Secret } from "../../core/store/secret.ts";
import { type Db, type Store, type Tx, takeLock } from "../../core/store/store.ts";
import { batches, byWeight } from "../../lib/batches.ts";
import { addressOf } from "../../lib/bitcoin/addresses.ts";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import { outpointNamed } from "../../lib/bitcoin/transaction.ts";
import { HOUR, type Millis } from "../../lib/clock.ts";
import type { GuardFile, Step } from "../../lib/planner/index.ts";
import { release } from "../fee-wallet/index.ts";
import { defaultBudget, USUAL_HOURS } from "../rescue/index.ts";
import { createVault, deleteVault } from "../vaults/index.ts";
import type { CheckedTree } from "./check.ts";
import { lookBackFrom } from "./sightings.ts";
import { Steps } from "./steps.ts";
import { amend, holderOf, planner, type TreeRow } from "./trees.ts";
import type { Summary } from "./views.ts";
import { treeWarnings } from "./warnings.ts";

const BLOCKS_AN_HOUR = 6;

/** Steps, and keys, that are stored in one transaction. An alert may have to wait for it. */
const AT_ONCE = { steps: 200, keys: 1000 };

/** A detached tree as old as this was left behind by a crash. */
const ABANDONED_AFTER: Millis = HOUR;

type Head = Pick<GuardFile, "terms" | "outpoint">;

export interface Arming {
  file: Head;
  tree: CheckedTree;
  name: string | undefined;
  budget: bigint | undefined;
  /** The quota that the caller has used lately, which orders the look-back queue. */
  spent: number;
}

interface Context {
  secret: Secret;
  caller: Caller;
  now: Millis;
}

/** Marks a row as inactive, and frees its coin and its vault's id for another tree. */
const detached = (watchId: number) =>
  ({ state: "detached", coin: `detached ${watchId}`, vault_id: -watchId }) as const;

export async function refuseTwin(
  db: Db,
  { workspaceId }: Caller,
  { terms, outpoint }: Head,
): Promise<void> {
  const key = { workspace_id: workspaceId, network: terms.network, coin: outpoint };
  const twin = await db
    .selectFrom("trees")
    .select("id")
    .where((eb) => eb.and(key))
    .executeTakeFirst();
  if (twin)
    throw new Refusal(409, `This vault is guarded already, as tree ${twin.id}.`, {
      code: "ALREADY_ARMED",
    });
}

async function summaryOf({ terms }: Head): Promise<Summary> {
  const { network, amount, shards, delay, step, coldScript } = terms;
  const coldAddress = (await addressOf(Buffer.from(coldScript, "hex"), network)) ?? null;
  return { amount: String(amount), shards, delay, step, coldAddress };
}

/**
 * Stores a tree without arming it. That takes many transactions, as one would hold up every alert for
 * seconds. Every coin and txid is watched from the start, since one block may hold a whole path.
 */
export async function storeDetached(
  store: Store,
  { secret, caller, now }: Context,
  { file, tree, ...armOptions }: Arming,
): Promise<TreeRow> {
  const { network, amount, shards } = file.terms;
  const summary = JSON.stringify(await summaryOf(file));
  const treeRow = await store.write(async (tx) => {
    const [watchId = 0] = await createWatches(tx, network, 1, now, "tree");
    const summary_sealed = secret.seal("trees.summary_sealed", { watch_id: watchId }, summary);
    return tx.db
      .insertInto("trees")
      .values({
        ...{ network, surveyed: 0, told: "[]", summary_sealed, ...detached(watchId) },
        name: armOptions.name ?? `Vault ${file.outpoint.slice(0, 8)}`,
        workspace_id: caller.workspaceId,
        payer_id: caller.account.id,
        watch_id: watchId,
        budget: Number(armOptions.budget ?? defaultBudget(amount / BigInt(shards))),
        created_at: now,
      })
      .returningAll()
      .executeTakeFirstOrThrow();
  });
  const { id: tree_id, watch_id: watchId } = treeRow;
  for await (const batch of batches(tree.steps, AT_ONCE.steps)) {
    const rows = batch.map(({ txid, parent, text }) => {
      const step_sealed = secret.seal("tree_steps.step_sealed", { tree_id, txid }, text);
      return { tree_id, txid, parent, step_sealed };
    });
    await store.write(({ db }) => db.insertInto("tree_steps").values(rows).execute());
  }
  const sizeOf = ({ txids, coins }: CheckedTree["keys"][number]): number =>
    txids.length + coins.length;
  for (const batch of byWeight(tree.keys, sizeOf, AT_ONCE.keys)) {
    const sets = batch.map(({ txids, coins }) => {
      return { watchId, txids, outpoints: coins.map(outpointNamed), parent: undefined };
    });
    await store.write((tx) => storeKeySets(tx, sets));
  }
  for await (const batch of batches(tree.expected, AT_ONCE.steps)) {
    await store.write(async (tx) => {
      for (const move of batch) await expectMove(tx, treeRow, move, { hours: USUAL_HOURS, now });
    });
  }
  return treeRow;
}

/** Arms a stored tree. What was spent of it until now is found by the look-back. */
export async function arm(
  tx: Tx,
  { secret, caller, now }: Context,
  stored: TreeRow,
  { file, tree, spent }: Arming,
): Promise<TreeRow> {
  await takeLock(tx, "events");
  await refuseTwin(tx.db, caller, file);
  const { workspace_id: workspaceId, network, name } = stored;
  const keys = { txids: [], outpoints: [], parent: undefined, committed: false };
  const vault_id = await createVault(tx, { workspaceId, network, name, ...keys }, spent, now);
  const treeRow = await amend(tx, stored, { state: "armed", coin: file.outpoint, vault_id });
  await lookBackFrom(tx, treeRow, new Steps(tx.db, secret, treeRow), tree.funding, spent);
  return treeRow;
}

/**
 * Notes that a transaction is the owner's. Only an opening has to come within `hours`: anyone with the
 * store can send that one, while a spend's txid already fixes where its coins go.
 */
export async function expectMove(
  tx: Tx,
  { id, network }: TreeRow,
  { txid, kind }: { txid: Hash; kind: Step["kind"] | undefined },
  { hours, now }: { hours: number; now: Millis },
): Promise<void> {
  const lapses = kind && (await planner()).isOpening({ kind });
  const tip = await tipHeightOf(tx.db, network);
  const limits = {
    expected_until: lapses ? now + hours * HOUR : null,
    expected_height: lapses ? tip + hours * BLOCKS_AN_HOUR : null,
  };
  await tx.db
    .insertInto("tree_moves")
    .values({ tree_id: id, txid, standing: "announced", coins: "[]", pending: 0, ...limits })
    .onConflict((conflict) => conflict.columns(["tree_id", "txid"]).doUpdateSet(limits))
    .execute();
}

/**
 * Detaches a tree, and deletes the vault that came with it. `erase` does the rest. Its events and
 * alerts stay, and so does a warning that holds.
 */
export async function disarm(tx: Tx, treeRow: TreeRow, now: Millis): Promise<void> {
  const { id, vault_id, watch_id } = treeRow;
  for (const kind of treeWarnings) await endIfOver(tx, kind, [id], now);
  const pushes = await tx.db
    .deleteFrom("tree_pushes")
    .where("tree_id", "=", id)
    .returning("txid")
    .execute();
  for (const { txid } of pushes) await release(tx, holderOf(id, txid));
  await tx.db.deleteFrom("tree_bells").where("tree_id", "=", id).execute();
  await amend(tx, treeRow, { ...detached(watch_id), created_at: 0 });
  await deleteVault(tx, vault_id, now);
}

/** Deletes a detached tree, a batch at a time. */
export async function erase(store: Store, tree: Pick<TreeRow, "id" | "watch_id">): Promise<void> {
  while (await store.write((tx) => eraseSome(tx, tree)));
}

export const pruneTrees: Pruner = async (tx, now) => {
  const tree = await tx.db
    .selectFrom("trees")
    .select(["id", "watch_id"])
    .where("state", "=", "detached")
    .where("created_at", "<", now - ABANDONED_AFTER)
    .executeTakeFirst();
  if (tree) await eraseSome(tx, tree);
  return tree ? 1 : 0;
};

/** Returns whether more is left. */
async function eraseSome(
  tx: Tx,
  { id, watch_id }: Pick<TreeRow, "id" | "watch_id">,
): Promise<boolean> {
  const { db } = tx;
  const sets = db.selectFrom("key_sets").select("id").where("watch_id", "=", watch_id).limit(4);
  const setIds = (await sets.execute()).map((set) => set.id);
  if (setIds.length > 0) {
    await removeKeySets(tx, "id", setIds);
    return true;
  }
  for (const table of ["tree_sightings", "tree_moves", "tree_steps"] as const) {
    const some = db.selectFrom(table).select("txid").where("tree_id", "=", id).limit(PRUNE_BATCH);
    const query = db.deleteFrom(table).where("tree_id", "=", id).where("txid", "in", some);
    if ((await query.executeTakeFirstOrThrow()).numDeletedRows > 0) return true;
  }
  await db.deleteFrom("trees").where("id", "=", id).execute();
  await db.deleteFrom("watches").where("id", "=", watch_id).execute();
  return false;
}
