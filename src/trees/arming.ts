import type { Caller } from "../accounts/index.ts";
import { smaller } from "../base/amounts.ts";
import { batches, groupBy } from "../base/batches.ts";
import { HOUR, type Millis } from "../base/clock.ts";
import { addressOf } from "../bitcoin/addresses.ts";
import type { Hash } from "../bitcoin/bytes.ts";
import { outpointNamed } from "../bitcoin/transaction.ts";
import { BlockTree } from "../chain/blocks.ts";
import { addKeys, removeKeys } from "../chain/key-index.ts";
import { createWatches } from "../chain/watches.ts";
import { release } from "../fee-wallet/index.ts";
import { Refusal } from "../http/errors.ts";
import type { GuardFile, Step, Tree } from "../planner/index.ts";
import { USUAL_BUDGET } from "../rescue/index.ts";
import type { Secret } from "../store/secret.ts";
import { type Db, type Tx, takeTurn } from "../store/store.ts";
import { createVault, deleteVault } from "../vaults/index.ts";
import { lookBackFrom } from "./sightings.ts";
import { Steps, storeSteps } from "./steps.ts";
import { type Guarded, holderOf, planner } from "./trees.ts";
import type { Summary } from "./views.ts";

const BLOCKS_AN_HOUR = 6;

export interface Arming {
  file: GuardFile;
  tree: Tree;
  name: string | undefined;
  budget: bigint | undefined;
  /** What the caller has had lately, for the look-back's queue. */
  spent: number;
}

export async function refuseTwin(
  db: Db,
  { workspaceId }: Caller,
  { terms, outpoint }: GuardFile,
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

async function summaryOf({ terms }: GuardFile): Promise<Summary> {
  const { network, amount, shards, delay, step, coldScript } = terms;
  const coldAddress = (await addressOf(Buffer.from(coldScript, "hex"), network)) ?? null;
  return { amount: String(amount), shards, delay, step, coldAddress };
}

/** Every coin and txid is watched from the start, since one block may hold a whole path. */
async function watchAll(tx: Tx, watchId: number, tree: Tree): Promise<void> {
  const { parentOf } = await planner();
  for await (const groups of batches([...groupBy(tree.steps.slice(1), parentOf).values()], 1)) {
    const steps = groups.flat();
    const outpoints = [...new Set(steps.flatMap(({ spends }) => spends))].map(outpointNamed);
    const set = { watchId, txids: steps.map(({ txid }) => txid), outpoints, parent: undefined };
    await addKeys(tx, [set], new Set([watchId]));
  }
}

export async function arm(
  tx: Tx,
  { secret, caller, now }: { secret: Secret; caller: Caller; now: Millis },
  { file, tree, spent, ...wishes }: Arming,
): Promise<Guarded> {
  const { network, amount, shards } = file.terms;
  const { workspaceId } = caller;
  const name = wishes.name ?? `Vault ${file.outpoint.slice(0, 8)}`;
  await takeTurn(tx, "events");
  await refuseTwin(tx.db, caller, file);
  const vault = {
    workspaceId,
    network,
    name,
    txids: [],
    outpoints: [],
    parent: undefined,
    committed: false,
  };
  const vaultId = await createVault(tx, vault, spent, now);
  const [watchId = 0] = await createWatches(tx, network, 1, now, "tree");
  const guarded = await tx.db
    .insertInto("trees")
    .values({
      ...{ network, name, state: "armed", surveyed: 0, told: "[]" },
      workspace_id: workspaceId,
      payer_id: caller.account.id,
      coin: file.outpoint,
      vault_id: vaultId,
      watch_id: watchId,
      budget: Number(wishes.budget ?? smaller(USUAL_BUDGET, amount / BigInt(2 * shards))),
      summary_sealed: secret.seal(JSON.stringify(await summaryOf(file))),
      created_at: now,
    })
    .returningAll()
    .executeTakeFirstOrThrow();
  await storeSteps(tx, secret, guarded.id, tree);
  await watchAll(tx, watchId, tree);
  await lookBackFrom(tx, guarded, new Steps(tx.db, secret, guarded), tree.funding, spent);
  return guarded;
}

/**
 * Notes that a transaction is the owner's. Only an opening has to come within `hours`: anyone with the
 * store can send that one, while a spend's txid already fixes where its coins go.
 */
export async function expectMove(
  tx: Tx,
  { id, network }: Guarded,
  { txid, step }: { txid: Hash; step: Step | undefined },
  { hours, now }: { hours: number; now: Millis },
): Promise<void> {
  const lapses = step && (await planner()).isOpening(step);
  const tip = (await new BlockTree(tx.db, network).tip())?.height ?? 0;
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

/** Forgets a tree and the vault that came with it. Its events stay. */
export async function disarm(tx: Tx, { id, vault_id, watch_id }: Guarded): Promise<void> {
  const pushes = await tx.db
    .deleteFrom("tree_pushes")
    .where("tree_id", "=", id)
    .returning("txid")
    .execute();
  for (const { txid } of pushes) await release(tx, holderOf(id, txid));
  for (const table of ["tree_bells", "tree_sightings", "tree_moves", "tree_steps"] as const) {
    await tx.db.deleteFrom(table).where("tree_id", "=", id).execute();
  }
  await tx.db.deleteFrom("trees").where("id", "=", id).execute();
  await removeKeys(tx, [watch_id]);
  await tx.db.deleteFrom("watches").where("id", "=", watch_id).execute();
  await deleteVault(tx, vault_id);
}
