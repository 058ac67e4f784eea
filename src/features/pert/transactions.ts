// A Pert transaction is one payment of a spend, or what one chain transaction paid one wallet.
import { Refusal } from "../../core/http/refusal.ts";
import { sum } from "../../lib/amounts.ts";
import { groupBy } from "../../lib/batches.ts";
import type { Millis } from "../../lib/clock.ts";
import type { DepositView, GuardedView, SpendView } from "../cosigner/index.ts";
import type { TransactionView } from "../wallets/index.ts";
import { type Currency, currencyOf } from "./currencies.ts";
import { found, notFound } from "./errors.ts";
import { findNumber, idOf, withId } from "./ids.ts";
import { Directory, type Party } from "./parties.ts";
import type { Workspace } from "./vaults.ts";

/** Pert's reference names only `pending`. */
export const STATUSES = ["pending", "completed", "failed", "cancelled", "frozen"] as const;
type Status = (typeof STATUSES)[number];

export interface Transaction {
  id: string;
  status: Status;
  currency: Currency;
  amount: string;
  /** What the workspace's wallet pays. */
  fee: string;
  from: Party;
  to: Party;
  txHash: string | null;
  createdAt: Millis;
  /** The spend as it was asked for, and the version of it that counts now. */
  spend?: { firstId: number; current: SpendView } | undefined;
  /** How screening saw it, if it pays one of the workspace's wallets. */
  deposit?: DepositView | undefined;
}

const SPEND_STATUSES: Record<SpendView["state"], Status> = {
  unsigned: "pending",
  waiting: "pending",
  signed: "pending",
  broadcast: "pending",
  confirmed: "completed",
  replaced: "failed",
  denied: "failed",
  rejected: "failed",
  expired: "failed",
  cancelled: "cancelled",
};

const INCOMING_STATUSES: Record<TransactionView["state"], Status> = {
  pending: "pending",
  reorged: "pending",
  confirmed: "completed",
  replaced: "failed",
  dropped: "failed",
};

/** A payment to a guarded wallet is complete only once screening lets it be spent. */
function afterScreening(status: Status, deposit: DepositView | undefined): Status {
  if (status !== "completed" && status !== "pending") return status;
  if (deposit?.state === "held") return "frozen";
  return deposit?.state === "unscreened" ? "pending" : status;
}

/** A payment that was sped up must not read as failed, or its client would pay again. */
function currentVersionOf(spend: SpendView, replacements: Map<number | null, SpendView[]>) {
  if (spend.state !== "replaced") return spend;
  const versions = [spend];
  for (const { id } of versions) versions.push(...(replacements.get(id) ?? []));
  const mayConfirm = ({ state }: SpendView): boolean => state === "signed" || state === "broadcast";
  return versions.find(({ state }) => state === "confirmed") ?? versions.find(mayConfirm) ?? spend;
}

function statusOf({ state, payments }: SpendView): Status {
  return state === "confirmed" && payments.length === 0 ? "cancelled" : SPEND_STATUSES[state];
}

const paymentIdOf = (spendId: number, n: number): string => idOf(`payment ${n}`, spendId);
const MAX_PAYMENTS = 200;

interface Transfer {
  asset: string;
  from: string | undefined;
  to: string | undefined;
  value: string;
}

function transfersIn({ network, walletId }: GuardedView, seen: TransactionView): Transfer[] {
  if (seen.network !== network) return [];
  if ("valueSats" in seen) {
    const [to, value] = [seen.toAddress ?? undefined, seen.receivedSats];
    return seen.direction === "sent" ? [] : [{ asset: network, from: undefined, to, value }];
  }
  const direct = { from: seen.fromAddress, to: seen.toAddress, value: seen.valueWei };
  const logged = (seen.safeReceived ?? []).map((one) => ({ ...one, to: walletId }));
  // A Safe logs all the ETH that it is paid, but only once it is deployed.
  const unlogged = seen.status === 1 ? [direct, ...seen.internalTransfers] : [];
  const ether = logged.length > 0 ? logged : unlogged;
  const tokens = seen.tokenTransfers.filter(({ forged }) => !forged);
  return [
    ...ether.map((one) => ({ ...one, asset: network })),
    ...tokens.map((one) => ({ ...one, asset: `${network}:${one.tokenAddress}` })),
  ].filter(({ to, value }) => to === walletId && value !== "0");
}

/** Reads one request's transactions from the spends, the wallets' histories and screening. */
export class Transactions {
  readonly #workspace: Workspace;
  readonly #directory: Directory;
  readonly #deposits = new Map<number, Map<string, DepositView>>();

  constructor(workspace: Workspace) {
    this.#workspace = workspace;
    this.#directory = new Directory(workspace);
  }

  async all(): Promise<Transaction[]> {
    const incoming: Transaction[] = [];
    for (const wallet of this.#workspace.guarded) incoming.push(...(await this.#paidTo(wallet)));
    // Read last, so that it knows every Bitcoin transfer between own wallets that was seen above.
    const spends = await this.#spends();
    const [hashes, replacements] = [
      new Set(spends.map(({ txHash }) => txHash)),
      groupBy(spends, ({ replacesId }) => replacesId),
    ];
    const outgoing: Transaction[] = [];
    for (const spend of spends.filter(({ replacesId }) => replacesId === null))
      outgoing.push(...(await this.#paymentsOf(spend, currentVersionOf(spend, replacements))));
    const isOwn = ({ from, txHash }: Transaction): boolean => !from.address && hashes.has(txHash);
    return [...outgoing, ...incoming.filter((one) => !isOwn(one))];
  }

  async ofSpend(spend: SpendView): Promise<Transaction[]> {
    const others = spend.state === "replaced" ? await this.#spends(spend.guardedWalletId) : [];
    const replacements = groupBy(others, ({ replacesId }) => replacesId);
    return this.#paymentsOf(spend, currentVersionOf(spend, replacements));
  }

  /** An id ends in the number of its spend, or else of the guarded wallet that was paid. */
  async withId(id: string): Promise<Transaction> {
    const { own, guarded } = this.#workspace;
    for (let n = 0; n < MAX_PAYMENTS; n++) {
      const spendId = findNumber(`payment ${n}`, id);
      if (spendId === undefined) continue;
      const spend = await own.get<SpendView>(`spends/${spendId}`).catch((error: unknown) => {
        throw error instanceof Refusal && error.status === 404 ? notFound("transaction") : error;
      });
      return found("transaction", withId(await this.ofSpend(spend), id));
    }
    const wallet = guarded.find((one) => one.id === Number.parseInt(id.slice(-12), 16));
    return found("transaction", wallet && withId(await this.#paidTo(wallet), id));
  }

  #spends(guardedWalletId?: number): Promise<SpendView[]> {
    return this.#workspace.own.list("spends", "spends", { guardedWalletId, limit: 500 });
  }

  async #depositOf({ id }: GuardedView, txHash: string): Promise<DepositView | undefined> {
    if (!this.#deposits.has(id)) {
      const query = { guardedWalletId: id, limit: 500 };
      const all = await this.#workspace.own.list<DepositView>("deposits", "deposits", query);
      this.#deposits.set(id, new Map(all.map((deposit) => [deposit.txHash, deposit])));
    }
    return this.#deposits.get(id)?.get(txHash);
  }

  async #paymentsOf(spend: SpendView, current: SpendView): Promise<Transaction[]> {
    const [{ txHash }, transactions] = [current, [] as Transaction[]];
    const source = this.#workspace.guarded.find(({ id }) => id === spend.guardedWalletId);
    for (const [n, { asset, amount, to: address, allowance }] of spend.payments.entries()) {
      if (allowance || !source) continue;
      const to = await this.#directory.partyAt(spend.network, address);
      const deposit = to.guarded && txHash ? await this.#depositOf(to.guarded, txHash) : undefined;
      transactions.push({
        id: paymentIdOf(spend.id, n),
        status: afterScreening(statusOf(current), deposit),
        currency: currencyOf(asset),
        fee: n === 0 ? (current.fee?.amount ?? "0") : "0",
        from: await this.#directory.partyOf(source),
        spend: { firstId: spend.id, current },
        createdAt: spend.createdAt,
        ...{ amount, to, txHash, deposit },
      });
    }
    return transactions;
  }

  async #paidTo(wallet: GuardedView): Promise<Transaction[]> {
    const { own, currencies, guarded } = this.#workspace;
    const path = `wallets/${encodeURIComponent(wallet.walletId)}/transactions`;
    const query = { state: "all", limit: 1000 };
    // What one of the workspace's Safes pays another is listed once, as the spend.
    const safes = guarded.filter((one) => one.network === wallet.network).map((one) => one.address);
    const transactions: Transaction[] = [];
    for (const seen of await own.list<TransactionView>(path, "transactions", query)) {
      const outside = transfersIn(wallet, seen).filter(
        ({ from }) => !from || !safes.includes(from),
      );
      for (const [asset, transfers] of groupBy(outside, (one) => one.asset)) {
        const currency = currencies.find((one) => one.asset === asset);
        const deposit = await this.#depositOf(wallet, seen.hash);
        if (!currency || !deposit) continue;
        transactions.push({
          id: idOf(`deposit ${asset} ${seen.hash}`, wallet.id),
          status: afterScreening(INCOMING_STATUSES[seen.state], deposit),
          amount: String(sum(transfers.map(({ value }) => BigInt(value)))),
          fee: "0",
          from: await this.#directory.partyAt(wallet.network, transfers[0]?.from),
          to: await this.#directory.partyOf(wallet, transfers[0]?.to),
          txHash: seen.hash,
          createdAt: deposit.createdAt,
          ...{ currency, deposit },
        });
      }
    }
    return transactions;
  }
}
