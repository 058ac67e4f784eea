// Belfry's approvals, of spends and of changes, as BitGo's pending approvals.
import type { OwnApi } from "../../core/http/own-api.ts";
import { Refusal } from "../../core/http/refusal.ts";
import { sum } from "../../lib/amounts.ts";
import type { ApprovalDetails, GuardedView } from "../cosigner/index.ts";
import type { Coin } from "./coins.ts";
import { notFound } from "./errors.ts";
import { dateOf } from "./fields.ts";
import { idOf, userIdOf } from "./ids.ts";
import type { BitgoParts } from "./parts.ts";
import { actionOf, guardOf, RULE_TYPES, ruleIdOf, viewRule } from "./policy.ts";
import { psbtOfSpend } from "./prebuilds.ts";
import type { Wallet } from "./wallet-lookup.ts";

type Parts = Pick<BitgoParts, "coins">;

/** BitGo has one state for every way in which a request can fail. */
export const stateOf = (state: string): string =>
  state === "pending" || state === "approved" ? state : "rejected";

/** `change` is the kind of a change to the guard, and absent for a spend. */
export function typeOf(change: string | undefined): string {
  if (change === undefined) return "transactionRequest";
  return change === "rule" || change === "entry" ? "policyRuleRequest" : "genericRequest";
}

type Transaction = NonNullable<ApprovalDetails["transaction"]>;

/** The unsigned PSBT of a spend that waits. An outage of the chain must not hide the request. */
async function txHexOf(
  own: OwnApi,
  { state, spend }: ApprovalDetails,
): Promise<string | undefined> {
  if (state !== "pending" || !spend) return undefined;
  try {
    const { psbt } = await psbtOfSpend({ own }, spend.id);
    return Buffer.from(psbt, "base64").toString("hex");
  } catch (error) {
    if (error instanceof Refusal && error.status === 503) return undefined;
    throw error;
  }
}

async function transactionRequest(
  approval: ApprovalDetails,
  { payments, fee, txHash }: Transaction,
  wallet: Wallet,
): Promise<object> {
  const recipients = await Promise.all(
    payments.map(async ({ to, amount }) => ({ address: await wallet.coin.toClient(to), amount })),
  );
  const [{ digest }, txHex] = [approval, await txHexOf(wallet.own, approval)];
  return {
    sourceWallet: wallet.id,
    requestedAmount: String(sum(payments.map(({ amount }) => BigInt(amount)))),
    fee: fee?.amount,
    recipients,
    // Given a key, the SDK builds anew from these. It names the approval, and so gets this same transaction.
    buildParams: { recipients },
    // Given none, it sends this back as what it approves.
    coinSpecific: { [wallet.coin.name]: { txHex, digest } },
    validTransactionHash: txHash ?? undefined,
  };
}

async function policyRuleRequest(
  parts: Parts,
  own: OwnApi,
  { change }: ApprovalDetails,
  coin: Coin | undefined,
): Promise<object | undefined> {
  if (change?.kind === "rule") {
    const { rule, ruleId, name } = change;
    if (!rule) return { action: "delete", update: { id: ruleIdOf({ id: ruleId, name }) } };
    return { action: "update", update: await viewRule(rule, (await guardOf(own)).books, coin) };
  }
  if (change?.kind !== "entry") return undefined;
  const rule = (await guardOf(own)).rules.find(({ bookId }) => bookId === change.bookId);
  const address =
    (await parts.coins.on(change.network)?.toClient(change.address)) ?? change.address;
  const about = rule && { id: ruleIdOf(rule), type: RULE_TYPES[rule.type], action: actionOf(rule) };
  const condition = { [change.listed ? "add" : "remove"]: address };
  return { action: "update", update: { ...about, condition } };
}

async function infoOf(
  parts: Parts,
  own: OwnApi,
  approval: ApprovalDetails,
  wallet: Wallet | undefined,
): Promise<object> {
  const { transaction, change, summary } = approval;
  if (transaction && wallet) {
    const request = await transactionRequest(approval, transaction, wallet);
    return { type: typeOf(undefined), transactionRequest: request };
  }
  const type = typeOf(change?.kind ?? "unknown");
  const request = await policyRuleRequest(parts, own, approval, wallet?.coin);
  return { type, [type]: request ?? { description: summary.join(" ") } };
}

/** `wallet` is the one that it concerns, unless it concerns the enterprise. */
export async function viewApproval(
  parts: Parts,
  own: OwnApi,
  approval: ApprovalDetails,
  wallet: Wallet | undefined,
): Promise<object> {
  const { id, requesterId, createdAt, needed, summary, approvedBy, reason, warning } = approval;
  const { readyAt, expiresAt } = approval;
  const { workspaceId } = await own.get<{ workspaceId: number }>("me");
  return {
    id: idOf("pending approval", id),
    ...(wallet && { coin: wallet.coin.name, wallet: wallet.id, walletLabel: wallet.guarded.name }),
    enterprise: idOf("enterprise", workspaceId),
    scope: wallet ? "wallet" : "enterprise",
    creator: userIdOf(requesterId),
    createDate: dateOf(createdAt),
    info: await infoOf(parts, own, approval, wallet),
    state: stateOf(approval.state),
    approvalsRequired: needed,
    // What BitGo has no field for.
    belfry: {
      ...{ state: approval.state, summary, approvedBy, reason, warning },
      readyAt: readyAt === null ? null : dateOf(readyAt),
      expiresAt: expiresAt === null ? null : dateOf(expiresAt),
    },
  };
}

/** An approval with its wallet. One of a wallet that BitGo's API cannot name gets 404. */
export async function findApproval(
  { coins }: Parts,
  own: OwnApi,
  approvalId: number,
): Promise<[ApprovalDetails, Wallet | undefined]> {
  const approval = await own.get<ApprovalDetails>(`approvals/${approvalId}`);
  if (approval.guardedWalletId === null) return [approval, undefined];
  const guarded = await own.get<GuardedView>(`guarded-wallets/${approval.guardedWalletId}`);
  const coin = coins.on(guarded.network);
  if (!coin) throw notFound("pending approval");
  return [approval, { id: idOf("wallet", guarded.id), coin, guarded, own }];
}

export async function viewPendingApproval(
  parts: Parts,
  own: OwnApi,
  approvalId: number,
): Promise<object> {
  return viewApproval(parts, own, ...(await findApproval(parts, own, approvalId)));
}

const waiting = new WeakMap<OwnApi, Promise<ApprovalDetails[]>>();

/** The workspace's requests that wait, the newest first. They are read once for each `OwnApi`. */
export function waitingIn(own: OwnApi): Promise<ApprovalDetails[]> {
  const query = { state: "pending", limit: 500 };
  const all = waiting.get(own) ?? own.list<ApprovalDetails>("approvals", "approvals", query);
  waiting.set(own, all);
  return all;
}

/** The value of a wallet's `pendingApprovals`. */
export async function pendingApprovalsOf(parts: Parts, wallet: Wallet): Promise<object[]> {
  const all = await waitingIn(wallet.own);
  const own = all.filter(({ guardedWalletId }) => guardedWalletId === wallet.guarded.id);
  return Promise.all(own.map((approval) => viewApproval(parts, wallet.own, approval, wallet)));
}
