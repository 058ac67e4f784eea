import { z } from "zod";
import { messageOf, type News, post } from "../../core/delivery/fan-out.ts";
import { forget } from "../../core/delivery/messages.ts";
import { parseColumn } from "../../core/store/columns.ts";
import type { Tx } from "../../core/store/store.ts";
import { fromUnits, larger, toUnits } from "../../lib/amounts.ts";
import { groupBy, inBatches } from "../../lib/batches.ts";
import type { Millis } from "../../lib/clock.ts";
import { arrives, confirms, depthOf, inCoins } from "./announcements.ts";
import { amountOf, isPartlyKnown } from "./facts.ts";
import { viewTransaction } from "./transaction-view.ts";
import { coinOf, nameOf } from "./wallet.ts";
import { factsOf, isLive, type TxChange } from "./wallet-tx.ts";

const TYPE = "high_value_transaction";

const FIELDS = [
  "hash",
  "blockNumber",
  "timestamp",
  "fromAddress",
  "toAddress",
  "valueWei",
  "txType",
  "status",
  "chainId",
] as const;

/** 0watch's body, field for field. Its two floats are for show: the amounts were compared exactly. */
function dataOf(
  { wallet, after }: TxChange,
  threshold: string,
  amount: bigint,
  tip: number,
): News["data"] {
  const view = viewTransaction(wallet, after, tip);
  const [most, value] = [Number(threshold), Number(fromUnits(amount, coinOf(wallet).decimals))];
  const walletAddress = wallet.handle;
  if (!("valueWei" in view))
    return { walletAddress, thresholdBtc: most, valueBtc: value, transaction: view };
  const transaction = Object.fromEntries(FIELDS.map((name) => [name, view[name]]));
  return { walletAddress, thresholdEth: most, valueEth: value, transaction };
}

function isDue(change: TxChange, confirmations: number): boolean {
  const { before, after, facts } = change;
  if (isPartlyKnown(facts) || !after.news || !isLive(after)) return false;
  if (before && isPartlyKnown(factsOf(before)))
    return confirmations === 0 || after.state === "confirmed";
  return confirmations > 0 ? confirms(change) : arrives(change);
}

/** Fires the webhooks that have a wallet and a threshold. */
export async function postHighValues(
  tx: Tx,
  changes: TxChange[],
  tip: number,
  now: Millis,
): Promise<void> {
  const workspaces = [...new Set(changes.map(({ wallet }) => wallet.workspace_id))];
  const rows = await inBatches(workspaces, (ids) =>
    tx.db
      .selectFrom("endpoints")
      .select(["id", "workspace_id", "wallet", "threshold", "confirmations"])
      .where("workspace_id", "in", ids)
      .where("threshold", "is not", null)
      .where("state", "!=", "inactive")
      .execute(),
  );
  if (rows.length === 0) return;
  const endpoints = groupBy(rows, ({ workspace_id, wallet }) => `${workspace_id} ${wallet}`);
  await recall(
    tx,
    changes.filter(({ before, after }) => isLive(before) && !isLive(after)),
  );
  const messages = changes.flatMap((change) => {
    const { wallet, after, facts } = change;
    const { network, hash } = after;
    // 0watch goes by a transaction's own value, even if it reverted: its `status` says so.
    const isParty =
      facts.kind === "evm" && (facts.from === wallet.handle || facts.to === wallet.handle);
    const amount = larger(amountOf(facts, wallet.handle), isParty ? BigInt(facts.value) : 0n);
    return (endpoints.get(`${wallet.workspace_id} ${wallet.handle}`) ?? []).flatMap((endpoint) => {
      const threshold = endpoint.threshold as string;
      if (!isDue(change, endpoint.confirmations)) return [];
      if (amount <= toUnits(threshold, coinOf(wallet).decimals)) return [];
      const news: News = {
        type: TYPE,
        at: now,
        network,
        workspaceId: wallet.workspace_id,
        alertId: null,
        wallet: wallet.handle,
        title: `A transaction of ${inCoins(wallet, amount)} on wallet ${nameOf(wallet)}`,
        body: `Transaction on ${network}: ${hash}`,
        data: dataOf(change, threshold, amount, tip),
        block: depthOf(change, tip),
      };
      return messageOf(news, endpoint);
    });
  });
  await post(tx, messages);
}

const aboutTransaction = z.object({ transaction: z.object({ hash: z.string() }) });

/** Cancels the unsent messages about transactions that were undone. */
async function recall(tx: Tx, undone: TxChange[]): Promise<void> {
  const hashes = new Set(undone.map(({ after }) => `${after.network} ${after.hash}`));
  const owed = await inBatches(
    undone.map(({ wallet }) => wallet.handle),
    (handles) =>
      tx.db
        .selectFrom("messages")
        .select(["id", "network", "data"])
        .where("state", "=", "pending")
        .where("type", "=", TYPE)
        .where("wallet", "in", handles)
        .execute(),
  );
  const moot = owed.filter(({ network, data }) =>
    hashes.has(
      `${network} ${parseColumn(aboutTransaction, data, "messages.data").transaction.hash}`,
    ),
  );
  await forget(
    tx,
    moot.map(({ id }) => id),
  );
}
