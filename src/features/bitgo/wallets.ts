import type { Caller } from "../../core/accounts/index.ts";
import { hasScope } from "../../core/accounts/index.ts";
import type { OwnApi } from "../../core/http/own-api.ts";
import { Refusal } from "../../core/http/refusal.ts";
import { sum } from "../../lib/amounts.ts";
import type { GuardedBalance, GuardView } from "../cosigner/index.ts";
import { lastAddressOf } from "./addresses.ts";
import { dateOf, viewFreeze } from "./fields.ts";
import { idOf, userIdOf } from "./ids.ts";
import { keyIdsOf, type WalletRecord, walletRecordOf } from "./keys.ts";
import type { BitgoParts } from "./parts.ts";
import { pendingApprovalsOf } from "./pending-approvals.ts";
import { policyOf, rulesOn } from "./policy.ts";
import { membersOf } from "./users.ts";
import type { Wallet } from "./wallet-lookup.ts";

const PERMISSIONS = {
  viewer: ["view"],
  spender: ["view", "spend"],
  admin: ["view", "spend", "admin"],
};

/** The sums of some wallets' balances, as numbers and as strings. */
export function balancesOf(wallets: Wallet[]): Record<string, string | number> {
  const own = wallets.map(({ guarded: { balances, problem } }) => {
    if (balances?.[0]) return balances[0];
    throw new Refusal(503, `A wallet's balance is not known. ${problem}`);
  });
  const parts = { balance: "total", confirmedBalance: "confirmed", spendableBalance: "available" };
  return Object.fromEntries(
    Object.entries(parts).flatMap(([name, part]) => {
      const sats = sum(
        own.map((one) => BigInt(one[part as keyof Omit<GuardedBalance, "asset">] ?? 0)),
      );
      return [
        [name, Number(sats)],
        [`${name}String`, String(sats)],
      ];
    }),
  );
}

/** Undefined unless the wallet is frozen, alone or with its workspace. */
export async function freezeOf({ own, guarded }: Wallet): Promise<object | undefined> {
  if (guarded.state !== "frozen") return undefined;
  const since = guarded.frozenAt ?? (await own.get<GuardView>("cosigner")).frozenAt;
  return since === null ? undefined : viewFreeze(since);
}

/** Every member of a workspace has the same rights to all its wallets. */
async function usersOf(own: OwnApi, caller: Caller): Promise<object[] | undefined> {
  if (!hasScope(caller, "members:read")) return undefined;
  return (await membersOf(own)).map(({ accountId, role }) => ({
    user: userIdOf(accountId),
    permissions: PERMISSIONS[role],
  }));
}

/** A wallet from another API counts as cold, since the tower has no key of its user's. */
export const typeOfWallet = (record: WalletRecord | undefined): string => record?.type ?? "cold";

export async function viewWallet(
  parts: BitgoParts,
  caller: Caller,
  wallet: Wallet,
): Promise<object> {
  const { id, coin, guarded, own } = wallet;
  const record = await walletRecordOf(parts.store.db, guarded);
  const enterprise = idOf("enterprise", caller.workspaceId);
  const quorums = (await rulesOn(wallet)).map(({ approvals }) => approvals ?? 0);
  return {
    ...{ id, coin: coin.name, label: guarded.name, enterprise, tags: [id, enterprise] },
    ...{ m: 2, n: 3, multisigType: "onchain", keys: keyIdsOf(guarded, record) },
    keySignatures: record?.backup_signature
      ? { backupPub: record.backup_signature, bitgoPub: record.bitgo_signature }
      : {},
    type: typeOfWallet(record),
    isCold: typeOfWallet(record) === "cold",
    ...{ deleted: false, disableTransactionNotifications: false, allowBackupKeySigning: true },
    startDate: dateOf(guarded.createdAt),
    coinSpecific: {},
    users: await usersOf(own, caller),
    approvalsRequired: Math.max(1, ...quorums),
    admin: { policy: await policyOf(wallet) },
    pendingApprovals: await pendingApprovalsOf(parts, wallet),
    freeze: await freezeOf(wallet),
    receiveAddress: await lastAddressOf(wallet),
    ...balancesOf([wallet]),
  };
}
