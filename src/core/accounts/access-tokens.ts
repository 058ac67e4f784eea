// An access token is an API key that spends only while it is unlocked, and within its limits.
// Whatever lets coins leave, or makes a credential that could, asks here first.
import { z } from "zod";
import { sum } from "../../lib/amounts.ts";
import type { Millis } from "../../lib/clock.ts";
import type { Scope } from "../http/access.ts";
import { Refusal } from "../http/refusal.ts";
import { parseColumn } from "../store/columns.ts";
import type { Pruner } from "../store/prune.ts";
import { type Db, type Tx, takeLock } from "../store/store.ts";
import { type Caller, type Key, keyOf } from "./caller.ts";
import { selectValidKeys } from "./keys.ts";

/** The other scopes move coins in ways that no lock covers: rescues, fees and gas. */
export const TOKEN_SCOPES = [
  "wallets:read",
  "wallets:write",
  "cosigner:read",
  "cosigner:write",
  "spends:write",
  "approvals:write",
  "events:read",
  "webhooks:read",
  "webhooks:write",
  "keys:read",
  "keys:write",
  "members:read",
  "members:write",
  "audit:read",
] as const satisfies Scope[];

const limitsSchema = z.record(z.string(), z.string());

/** In base units, by the asset's id. Nothing of any other asset may be spent. */
export type Limits = z.infer<typeof limitsSchema>;

export interface Unlock {
  at: Millis;
  /** Null if it lasts as long as the token. */
  until: Millis | null;
  limits: Limits | null;
}

export function tokenOf(caller: Caller): Key | undefined {
  const key = keyOf(caller);
  return key?.token_kind ? key : undefined;
}

/** Undefined while the token is locked. */
export function unlockOf(token: Key, now: Millis): Unlock | undefined {
  const { unlocked_at: at, unlocked_until: until, spend_limits } = token;
  if (at === null || (until !== null && now >= until)) return undefined;
  const limits = spend_limits && parseColumn(limitsSchema, spend_limits, "api_keys.spend_limits");
  return { at, until, limits: limits || null };
}

/** Replaces the token's unlock, and starts its limits afresh. Undefined locks it. */
export async function setUnlock(tx: Tx, id: number, unlock: Unlock | undefined): Promise<Key> {
  await takeLock(tx, "events");
  await tx.db.deleteFrom("token_charges").where("key_id", "=", id).execute();
  return tx.db
    .updateTable("api_keys")
    .set({
      unlocked_at: unlock?.at ?? null,
      unlocked_until: unlock?.until ?? null,
      spend_limits: unlock?.limits ? JSON.stringify(unlock.limits) : null,
    })
    .where("id", "=", id)
    .returningAll()
    .executeTakeFirstOrThrow();
}

export function chargesOf(db: Db, tokenId: number) {
  return db.selectFrom("token_charges").selectAll().where("key_id", "=", tokenId).execute();
}

export function spentOf(charges: { asset: string; amount: string }[], asset: string): bigint {
  return sum(charges.filter((one) => one.asset === asset).map(({ amount }) => BigInt(amount)));
}

const needsUnlock = (message: string): Refusal =>
  new Refusal(401, message, { code: "NEEDS_UNLOCK" });

/** For what no amount can measure. Any caller but an access token passes. */
export function requireFullUnlock(caller: Caller, now: Millis): void {
  const token = tokenOf(caller);
  if (!token || unlockOf(token, now)?.limits === null) return;
  throw needsUnlock("This takes an access token that is unlocked, without a spending limit.");
}

export interface Charge {
  spendId: number;
  /** By the asset's id. Undefined for a spend whose cost cannot be known. */
  costs: Map<string, bigint> | undefined;
}

/** Counts a spend against a token's limits, once, or refuses. `subject` names it in the refusal. */
export async function chargeToken(
  tx: Tx,
  { id, subject }: { id: number; subject: string },
  { spendId, costs }: Charge,
  now: Millis,
): Promise<void> {
  await takeLock(tx, "events");
  const token = await selectValidKeys(tx.db, now).where("id", "=", id).executeTakeFirst();
  const unlock = token && unlockOf(token, now);
  if (!unlock) throw needsUnlock(`${subject} ${token ? "is locked" : "has ended"}.`);
  const charges = await chargesOf(tx.db, id);
  if (charges.some(({ spend_id }) => spend_id === spendId)) return;
  const { limits } = unlock;
  if (limits && !costs) throw needsUnlock(`${subject} has a limit, and this has no known cost.`);
  for (const [asset, cost] of costs ?? []) {
    const limit = limits?.[asset];
    if (limits && limit === undefined)
      throw needsUnlock(`${subject} has spending limits, and none is for ${asset}.`);
    const left = limit === undefined ? cost : BigInt(limit) - spentOf(charges, asset);
    if (cost > left) {
      throw needsUnlock(
        `${subject} has ${left} of its spending limit left, and this takes ${cost} with its fee.`,
      );
    }
    const row = { key_id: id, spend_id: spendId, asset, amount: String(cost) };
    await tx.db.insertInto("token_charges").values(row).execute();
  }
}

/** For a spend that can never confirm. */
export async function refundTokens({ db }: Tx, spendId: number): Promise<void> {
  await db.deleteFrom("token_charges").where("spend_id", "=", spendId).execute();
}

/** A login's token is a session, so its row goes once it has ended. */
export const pruneTokens: Pruner = async ({ db }, now) => {
  const ended = db.deleteFrom("api_keys").where("token_kind", "=", "login");
  const { numDeletedRows } = await ended.where("expires_at", "<", now).executeTakeFirstOrThrow();
  const valid = selectValidKeys(db, now).clearSelect().select("id");
  await db.deleteFrom("token_charges").where("key_id", "not in", valid).execute();
  return Number(numDeletedRows);
};
