import { fromUnits } from "../../lib/amounts.ts";
import { batches, inBatches } from "../../lib/batches.ts";
import type { Millis } from "../../lib/clock.ts";
import { dateOf } from "./fields.ts";
import { idOf } from "./ids.ts";
import type { Party } from "./parties.ts";
import type { PertParts } from "./parts.ts";
import type { Transaction } from "./transactions.ts";
import type { Workspace } from "./vaults.ts";

export type DatedTransaction = Transaction & { updatedAt: Millis };

/**
 * Dates each transaction by when its status and hash were first read as they are now. A client that
 * asks what was updated since its last call then misses nothing, which a block's time cannot promise.
 */
export async function dated(
  { store, clock }: PertParts,
  transactions: Transaction[],
): Promise<DatedTransaction[]> {
  const rows = await inBatches(
    transactions.map(({ id }) => id),
    (ids) => store.db.selectFrom("pert_statuses").selectAll().where("uid", "in", ids).execute(),
  );
  const [stored, now] = [new Map(rows.map((row) => [row.uid, row])), clock.now()];
  const changed = transactions
    .map(({ id, status, txHash }) => ({ uid: id, status: `${status} ${txHash}`, changed_at: now }))
    .filter(({ uid, status }) => stored.get(uid)?.status !== status);
  for await (const batch of batches(changed)) {
    await store.write(({ db }) =>
      db
        .insertInto("pert_statuses")
        .values(batch)
        .onConflict((conflict) =>
          conflict
            .column("uid")
            .doUpdateSet((eb) => ({ status: eb.ref("excluded.status"), changed_at: now })),
        )
        .execute(),
    );
    for (const row of batch) stored.set(row.uid, row);
  }
  return transactions.map((one) => ({ ...one, updatedAt: stored.get(one.id)?.changed_at ?? now }));
}

function viewParty(workspace: Workspace, { address, vault, whitelistName }: Party): object {
  return {
    address,
    external: !vault,
    vault_id: vault?.id,
    vault_name: vault?.row.name,
    workspace_id: vault && workspace.id,
    whitelisted_wallet_name: whitelistName,
  };
}

/** A payment that is clear may never have been screened, so nothing is claimed for it. */
function viewScreening({ deposit }: Transaction): object | undefined {
  if (deposit?.state !== "held" && deposit?.state !== "released") return undefined;
  return { id: idOf("screening", deposit.id), direction: "incoming", status: deposit.state };
}

export async function viewTransactions(
  { store }: PertParts,
  workspace: Workspace,
  transactions: DatedTransaction[],
): Promise<object[]> {
  const payments = await inBatches(
    transactions.flatMap(({ spend }) => spend?.firstId ?? []),
    (ids) =>
      store.db.selectFrom("pert_payments").selectAll().where("spend_id", "in", ids).execute(),
  );
  const keys = new Map(payments.map((row) => [row.spend_id, row.idempotency_key ?? undefined]));
  return transactions.map((transaction) => {
    const { id, status, currency, amount, fee, spend, deposit } = transaction;
    const { symbol, decimals } = currency;
    return {
      ...{ id, status, symbol, decimals, amount, fee },
      descriptor: currency.asset,
      blockchain_name: currency.network,
      formatted_amount: fromUnits(BigInt(amount), decimals),
      // Only Bitcoin's wallets pay a fee, and it is fixed when the spend is built.
      formatted_fee: fromUnits(BigInt(fee), decimals),
      fee_limit: fee,
      from: viewParty(workspace, transaction.from),
      to: viewParty(workspace, transaction.to),
      tx_hash: transaction.txHash ?? undefined,
      idempotency_key: spend && keys.get(spend.firstId),
      aml_screening: viewScreening(transaction),
      created_at: dateOf(transaction.createdAt),
      updated_at: dateOf(transaction.updatedAt),
      belfry: {
        spend_id: spend?.current.id,
        state: spend?.current.state,
        reason: spend?.current.error ?? deposit?.reason ?? undefined,
      },
    };
  });
}
