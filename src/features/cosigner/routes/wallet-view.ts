import { z } from "zod";
import { time } from "../../../core/http/fields.ts";
import { smaller, sum } from "../../../lib/amounts.ts";
import { groupBy } from "../../../lib/batches.ts";
import { Unanswered } from "../../../lib/errors.ts";
import type { Guarded } from "../guarded.ts";
import type { CosignerParts } from "../parts.ts";
import type { Balance } from "../rail.ts";
import { settingsOf } from "../settings.ts";
import { assetView } from "./views.ts";

const PARTS = ["total", "available", "pending", "frozen"] as const;

export const balanceView = z.object({
  asset: assetView,
  total: z.string().describe("The sum of the other three"),
  available: z.string(),
  pending: z.string().describe("Unconfirmed, or set aside for a spend"),
  frozen: z.string().describe("Held by screening, or by a freeze"),
});
export type GuardedBalance = z.infer<typeof balanceView>;

export const guardedView = z.object({
  id: z.int(),
  name: z.string(),
  group: z.string().nullable(),
  network: z.string(),
  kind: z.enum(["bitcoin", "safe"]),
  state: z.enum(["deploying", "ready", "frozen"]),
  walletId: z.string().describe("Its history and alerts are under `/api/wallets/{walletId}`"),
  address: z.string().nullable().describe("A Safe's, once it is deployed"),
  keys: z.object({ user: z.string(), backup: z.string(), belfry: z.string() }),
  frozenAt: time.nullable().describe("Of a freeze of this wallet alone"),
  balances: z.array(balanceView).nullable(),
  problem: z.string().nullable().describe("Why its balances are not known"),
  createdAt: time,
});
export type GuardedView = z.infer<typeof guardedView>;

function viewBalance({ asset, total, ...tied }: Balance, stopped: boolean): GuardedBalance {
  // A token can shrink by itself, and leave less than is held or promised.
  const held = smaller(tied.frozen, total);
  const pending = smaller(tied.pending, total - held);
  const available = stopped ? 0n : total - held - pending;
  const frozen = total - pending - available;
  return {
    asset,
    total: `${total}`,
    available: `${available}`,
    pending: `${pending}`,
    frozen: `${frozen}`,
  };
}

export async function viewGuarded(parts: CosignerParts, wallet: Guarded): Promise<GuardedView> {
  const { id, name, network, terms, handle, ready } = wallet;
  const stopped =
    (wallet.frozen_at ?? (await settingsOf(parts.store.db, wallet.workspace_id)).frozenAt) !== null;
  const found = await parts.rails
    .get(network)
    ?.balances(wallet)
    .catch((error: unknown) =>
      error instanceof Unanswered ? error.message : Promise.reject(error),
    );
  return {
    ...{ id, name, network, kind: terms.kind, keys: terms.keys },
    group: wallet.group_name,
    state: stopped ? "frozen" : ready ? "ready" : "deploying",
    walletId: handle,
    address: terms.kind === "safe" && ready ? terms.address : null,
    frozenAt: wallet.frozen_at,
    balances: Array.isArray(found) ? found.map((balance) => viewBalance(balance, stopped)) : null,
    problem: Array.isArray(found) ? null : (found ?? `The network ${network} is off.`),
    createdAt: wallet.created_at,
  };
}

export function totalsOf(wallets: GuardedView[]): GuardedBalance[] {
  const byAsset = groupBy(
    wallets.flatMap(({ balances }) => balances ?? []),
    ({ asset }) => asset.id,
  );
  return [...byAsset.values()].map((balances) => {
    const sums = PARTS.map((part) => [part, String(sum(balances.map((one) => BigInt(one[part]))))]);
    return { ...(balances[0] as GuardedBalance), ...Object.fromEntries(sums) };
  });
}
