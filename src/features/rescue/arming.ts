import type { Caller } from "../../core/accounts/index.ts";
import { endIfOver } from "../../core/alerts/index.ts";
import { addKeys, removeKeys } from "../../core/chain/index/key-index.ts";
import { createWatches } from "../../core/chain/index/watches.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Secret } from "../../core/store/secret.ts";
import { type Db, type Tx, takeLock } from "../../core/store/store.ts";
import { batches } from "../../lib/batches.ts";
import { outpointNamed } from "../../lib/bitcoin/transaction.ts";
import type { Millis } from "../../lib/clock.ts";
import { release } from "../fee-wallet/index.ts";
import { createVault, deleteVault } from "../vaults/index.ts";
import { defaultBudget } from "./budget.ts";
import { holderOf, jobsOf, type Rescue } from "./jobs.ts";
import type { CheckedFile } from "./summary.ts";
import { defaultWait } from "./timing.ts";
import type { Verification } from "./verification.ts";
import { JOB_WARNINGS } from "./warnings.ts";

export interface ArmOptions {
  policy: Rescue["policy"];
  name?: string | undefined;
  lockBlocks?: number | undefined;
  waitBlocks?: number | undefined;
  budget?: bigint | undefined;
}

export interface Plan {
  file: CheckedFile;
  terms: Pick<Rescue, "name" | "policy" | "lock_blocks" | "wait_blocks" | "budget" | "anchored">;
}

export function checkWait(waitBlocks: number, lockBlocks: number): number {
  if (waitBlocks < lockBlocks) return waitBlocks;
  throw new Refusal(400, `waitBlocks: must be less than the vault's delay, which is ${lockBlocks}`);
}

/** Works out the settings that a file would be armed with. */
export function planFor(file: CheckedFile, armOptions: ArmOptions): Plan {
  const { summary, delay: scripted, anchored } = file;
  const lockBlocks = armOptions.lockBlocks ?? scripted;
  if (lockBlocks === undefined) {
    const message =
      "lockBlocks: is needed, as the rescues do not show one delay in blocks. Give the vault's";
    throw new Refusal(400, message, { code: "LOCK_BLOCKS_NEEDED" });
  }
  if (lockBlocks > (scripted ?? lockBlocks)) {
    throw new Refusal(
      400,
      `lockBlocks: the vault's script says ${scripted}, so a thief need not wait that long`,
    );
  }
  const budget = armOptions.budget ?? defaultBudget(BigInt(summary.amount.max));
  const terms = {
    name:
      armOptions.name ??
      `Vault ${file.ladders
        .map(({ trigger }) => trigger)
        .sort()[0]
        ?.slice(0, 8)}`,
    policy: armOptions.policy,
    lock_blocks: lockBlocks,
    wait_blocks: checkWait(armOptions.waitBlocks ?? defaultWait(lockBlocks), lockBlocks),
    budget: anchored ? Number(budget) : 0,
    anchored: anchored ? 1 : 0,
  } as const;
  return { file, terms };
}

/** If two rescues covered the same coins, standing one down would not stop the other. */
export async function refuseTwin(
  db: Db,
  { workspaceId }: Pick<Caller, "workspaceId">,
  { network, ladders }: CheckedFile,
): Promise<void> {
  const twin = await db
    .selectFrom("ladders")
    .innerJoin("rescues", "rescues.id", "rescue_id")
    .select("id")
    .where(
      "trigger_txid",
      "in",
      ladders.map(({ trigger }) => trigger),
    )
    .where((eb) => eb.and({ workspace_id: workspaceId, network }))
    .executeTakeFirst();
  if (!twin) return;
  const message = `This vault is armed already, as rescue ${twin.id}. Change or disarm that.`;
  throw new Refusal(409, message, { code: "ALREADY_ARMED" });
}

type Payer = Pick<Caller, "workspaceId"> & { account: { id: number } };

/** Stores a plan, and watches its triggers and their coins. `spent` is for the look-back's queue. */
export async function arm(
  tx: Tx,
  { secret, caller, spent, now }: { secret: Secret; caller: Payer; spent: number; now: Millis },
  { file, terms }: Plan,
  verification: Verification | undefined,
): Promise<Rescue> {
  const { network, ladders, summary } = file;
  const { workspaceId } = caller;
  const txids = ladders.map(({ trigger }) => trigger);
  await takeLock(tx, "events");
  await refuseTwin(tx.db, caller, file);
  const vault = {
    workspaceId,
    network,
    name: terms.name,
    txids,
    outpoints: [],
    parent: undefined,
    committed: false,
  };
  const vaultId = await createVault(tx, vault, spent, now);
  const [watchId = 0] = await createWatches(tx, network, 1, now, "rescue");
  await addKeys(tx, [
    {
      watchId,
      txids,
      outpoints: ladders.map(({ coin }) => outpointNamed(coin)),
      parent: undefined,
    },
  ]);
  const rescue = await tx.db
    .insertInto("rescues")
    .values({
      ...terms,
      workspace_id: workspaceId,
      payer_id: caller.account.id,
      network,
      vault_id: vaultId,
      watch_id: watchId,
      summary_sealed: secret.seal(
        "rescues.summary_sealed",
        { watch_id: watchId },
        JSON.stringify(summary),
      ),
      verification: verification ? JSON.stringify(verification) : null,
      created_at: now,
    })
    .returningAll()
    .executeTakeFirstOrThrow();
  for await (const batch of batches(ladders, 20)) {
    const rows = batch.map(({ trigger, text }) => {
      const key = { rescue_id: rescue.id, trigger_txid: trigger };
      return { ...key, rungs_sealed: secret.seal("ladders.rungs_sealed", key, text) };
    });
    await tx.db.insertInto("ladders").values(rows).execute();
  }
  return rescue;
}

/**
 * Forgets a rescue and its vault. Its events and alerts stay, and so does a warning that holds. Returns
 * its latest alert's id, if it has one.
 */
export async function disarm(
  tx: Tx,
  { id, vault_id, watch_id }: Rescue,
  now: Millis,
): Promise<number | null> {
  const jobs = await jobsOf(tx.db, id);
  const alertIds = jobs.map(({ alert_id }) => alert_id);
  for (const kind of JOB_WARNINGS) await endIfOver(tx, kind, alertIds, now);
  for (const job of jobs) await release(tx, holderOf(job.id));
  for (const table of ["rescue_spends", "rescue_jobs", "ladders"] as const) {
    await tx.db.deleteFrom(table).where("rescue_id", "=", id).execute();
  }
  await tx.db.deleteFrom("rescues").where("id", "=", id).execute();
  await removeKeys(tx, [watch_id]);
  await tx.db.deleteFrom("watches").where("id", "=", watch_id).execute();
  tx.announce("rescues");
  return deleteVault(tx, vault_id, now);
}
