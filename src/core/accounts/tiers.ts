import { DAY, type Millis } from "../../lib/clock.ts";
import type { Db, Tx } from "../store/store.ts";
import type { Account } from "./caller.ts";
import type { Tier } from "./tables.ts";

/** Null is no limit. */
interface Limits {
  calls: number | null;
  wallets: number | null;
  history: Millis | null;
}

/** 0watch's tiers, the lowest first. */
export const TIERS: Record<Tier, Limits> = {
  free: { calls: 100, wallets: 3, history: 7 * DAY },
  developer: { calls: 10_000, wallets: 10, history: 90 * DAY },
  team: { calls: 50_000, wallets: 50, history: 365 * DAY },
  enterprise: { calls: 250_000, wallets: null, history: null },
};

export const TIER_NAMES = Object.keys(TIERS) as Tier[];

export interface Plan extends Limits {
  tier: Tier;
  /** False for an account that has no limits at all. */
  metered: boolean;
  startedAt: Millis;
  /** Null unless it was paid for. */
  expiresAt: Millis | null;
}

type PlanColumns = Pick<Account, "tier" | "paid_tier" | "paid_from" | "paid_until" | "created_at">;

/** The better of what an account was given and what it has paid for. */
export function planOf(account: PlanColumns, now: Millis): Plan {
  const { paid_tier, paid_from, paid_until, created_at } = account;
  const granted = account.tier ?? "free";
  const better = paid_tier && TIER_NAMES.indexOf(paid_tier) > TIER_NAMES.indexOf(granted);
  const period =
    better && now < (paid_until ?? 0)
      ? { tier: paid_tier, startedAt: paid_from ?? created_at, expiresAt: paid_until }
      : { tier: granted, startedAt: created_at, expiresAt: null };
  if (account.tier) return { ...period, ...TIERS[period.tier], metered: true };
  return { ...period, calls: null, wallets: null, history: null, metered: false };
}

/** The account that founded a workspace. Its plan covers whatever any member does there. */
export function holderOf(db: Db, workspaceId: number): Promise<Account> {
  const query = db.selectFrom("accounts").selectAll().where("workspace_id", "=", workspaceId);
  return query.executeTakeFirstOrThrow();
}

export type PaidPlan = Pick<Account, "paid_tier" | "paid_from" | "paid_until">;

export function setPaidPlan({ db }: Tx, accountId: number, plan: PaidPlan): Promise<Account> {
  const update = db.updateTable("accounts").set(plan).where("id", "=", accountId);
  return update.returningAll().executeTakeFirstOrThrow();
}

export function setTier({ db }: Tx, publicId: string, tier: Account["tier"]) {
  const update = db.updateTable("accounts").set({ tier }).where("public_id", "=", publicId);
  return update.returningAll().executeTakeFirst();
}
