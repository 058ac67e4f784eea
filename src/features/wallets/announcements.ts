import { findOwner } from "../../core/accounts/index.ts";
import { type RaisedEvent, raise } from "../../core/alerts/index.ts";
import { depthAt } from "../../core/chain/tracker/status.ts";
import type { EventType } from "../../core/delivery/event-types.ts";
import type { News } from "../../core/delivery/fan-out.ts";
import type { Db, Tx } from "../../core/store/store.ts";
import { fromUnits } from "../../lib/amounts.ts";
import type { Millis } from "../../lib/clock.ts";
import { amountOf, etherFlow, isPartlyKnown, spends } from "./facts.ts";
import { viewTransaction } from "./transaction-view.ts";
import { coinOf, nameOf, plainAddress, type Wallet } from "./wallet.ts";
import { factsOf, isLive, type TxChange } from "./wallet-tx.ts";

/** In an event. A token can log thousands, and the history has them all. */
const MOST_TRANSFERS = 100;

/** What an event says, apart from which wallet it is about. */
export type WalletEvent = Pick<
  RaisedEvent,
  "type" | "network" | "title" | "body" | "data" | "block" | "subjectId" | "incident"
>;

/**
 * Builds wallets' events. The operator's channels get only the owner's, as others' would flood
 * them.
 */
export async function eventBuilder(
  db: Db,
  now: Millis,
): Promise<(wallet: Wallet, event: WalletEvent) => RaisedEvent> {
  const owners = (await findOwner(db))?.workspace_id;
  return ({ handle, label, workspace_id }, event) => ({
    ...event,
    at: now,
    workspaceId: workspace_id,
    alertId: null,
    wallet: handle,
    data: { walletId: handle, walletAddress: plainAddress(handle), label, ...event.data },
    only: (endpoint) => (endpoint.workspace_id ?? owners) === workspace_id,
  });
}

export async function announceWallets(
  tx: Tx,
  events: [Wallet, WalletEvent][],
  now: Millis,
): Promise<void> {
  if (events.length === 0) return;
  const buildEvent = await eventBuilder(tx.db, now);
  await raise(
    tx,
    events.map(([wallet, one]) => buildEvent(wallet, one)),
  );
}

export function inCoins(wallet: Wallet, units: bigint | string): string {
  const { symbol, decimals } = coinOf(wallet);
  return `${fromUnits(BigInt(units), decimals)} ${symbol}`;
}

const LISTING = {
  "wallet.created": "is being watched",
  "wallet.changed": "has new settings",
  "wallet.deleted": "is no longer watched",
  "wallet.unguarded": "is no longer guarded as cold",
} satisfies Partial<Record<EventType, string>>;

export function announceListing(
  tx: Tx,
  type: keyof typeof LISTING,
  wallets: Wallet[],
  by: string,
  now: Millis,
): Promise<void> {
  // A cold EVM wallet has its balance read at once.
  if (wallets.some(({ cold }) => cold)) tx.announce("wallets");
  const warning =
    type === "wallet.unguarded" ? " A spend from it would not ring you any more." : "";
  const events = wallets.map((wallet): [Wallet, WalletEvent] => {
    const title = `Wallet ${nameOf(wallet)} ${LISTING[type]}`;
    const body = `This was done by ${by}.${warning}`;
    return [wallet, { type, network: wallet.network || null, title, body, data: { by } }];
  });
  return announceWallets(tx, events, now);
}

/** Whether this is when people first hear of a transaction, or hear of it again after it was undone. */
export function arrives({ wallet, before, after, facts }: TxChange): boolean {
  if (!after.news || !isLive(after)) return false;
  if (!before?.news || !isLive(before)) return true;
  return spends(factsOf(before), wallet.handle) !== spends(facts, wallet.handle);
}

export function confirms({ before, after }: TxChange): boolean {
  const moved = before?.state !== "confirmed" || before.block_hash !== after.block_hash;
  return after.news === 1 && after.state === "confirmed" && moved;
}

function stepsOf(change: TxChange): [EventType, string][] {
  const { wallet, before, after, facts } = change;
  const subject = `A transaction of ${nameOf(wallet)}`;
  const steps: [EventType, string][] = [];
  const unblocked = before?.state === "confirmed" && before.block_hash !== after.block_hash;
  if (unblocked || (isLive(before) && after.state === "reorged")) {
    steps.push(["wallet.reorged", `${subject} has lost its block`]);
  }
  if (before && before.state !== after.state) {
    if (after.state === "replaced") steps.push(["wallet.replaced", `${subject} was replaced`]);
    if (after.state === "dropped")
      steps.push(["wallet.dropped", `${subject} has left the mempool`]);
  }
  if (arrives(change)) {
    const verb = spends(facts, wallet.handle) ? "sent" : "received";
    const amount =
      facts.kind === "evm"
        ? etherFlow(facts, verb === "sent" ? "from" : "to", wallet.handle)
        : amountOf(facts, wallet.handle);
    const moved = amount > 0n && !isPartlyKnown(facts);
    const what = moved ? inCoins(wallet, amount) : "a transaction";
    steps.push([`wallet.${verb}`, `Wallet ${nameOf(wallet)} ${verb} ${what}`]);
  }
  if (confirms(change)) steps.push(["wallet.confirmed", `${subject} is in block ${after.height}`]);
  return steps;
}

/** For an endpoint that waits for confirmations. */
export function depthOf({ after }: TxChange, tip: number): NonNullable<News["block"]> {
  const height = after.height ?? tip;
  return { height, confirmations: depthAt(tip, height) };
}

export function announceChanges(
  tx: Tx,
  changes: TxChange[],
  tip: number,
  now: Millis,
): Promise<void> {
  const events = changes.flatMap((change) => {
    const { wallet, after } = change;
    const { network, hash } = after;
    const transaction = viewTransaction(wallet, after, tip);
    if ("tokenTransfers" in transaction) {
      transaction.tokenTransfers.splice(MOST_TRANSFERS);
      transaction.internalTransfers.splice(MOST_TRANSFERS);
    }
    return stepsOf(change).map(([type, title]): [Wallet, WalletEvent] => {
      const block = type === "wallet.confirmed" ? depthOf(change, tip) : undefined;
      const data = {
        network,
        txHash: hash,
        transaction,
        ...(block && { confirmations: block.confirmations }),
      };
      return [
        wallet,
        { type, network, title, body: `On ${network}.\n\nTransaction: ${hash}`, data, block },
      ];
    });
  });
  return announceWallets(tx, events, now);
}
