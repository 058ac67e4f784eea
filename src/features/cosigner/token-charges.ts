// What a spend takes of an access token's spending limit.
import { type Caller, chargeToken, tokenOf } from "../../core/accounts/index.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Db, Tx } from "../../core/store/store.ts";
import { larger } from "../../lib/amounts.ts";
import type { Millis } from "../../lib/clock.ts";
import { costOf, type Effects } from "./effects.ts";
import { effectsOf, type Spend, spendById } from "./spends.ts";

/** A replacement costs what it adds, but a payment that it drops does not make up for its fee. */
async function costsOf(db: Db, spend: Spend): Promise<Map<string, bigint> | undefined> {
  const after = effectsOf(spend);
  if (after.oddities.length > 0) return undefined;
  const replaced = spend.replaces_id === null ? undefined : await spendById(db, spend.replaces_id);
  const added = (asset: string, without: Partial<Effects>): bigint => {
    const before = replaced ? costOf({ ...effectsOf(replaced), ...without }, asset) : 0n;
    return larger(costOf({ ...after, ...without }, asset) - before, 0n);
  };
  const assets = [...after.payments, ...(after.fee ? [after.fee] : [])].map(
    ({ asset }) => asset.id,
  );
  return new Map(
    (assets.length > 0 ? assets : [spend.network]).map((asset) => [
      asset,
      added(asset, { fee: null }) + added(asset, { payments: [] }),
    ]),
  );
}

/** Refuses an access token that is locked, or has too little of its limit left. */
export async function chargeCaller(
  tx: Tx,
  caller: Caller,
  spend: Spend,
  now: Millis,
): Promise<void> {
  const token = tokenOf(caller);
  if (!token) return;
  const charge = { spendId: spend.id, costs: await costsOf(tx.db, spend) };
  await chargeToken(tx, { id: token.id, subject: "This access token" }, charge, now);
}

/** Otherwise a locked token could build a spend, and leave it to an agent that signs by itself. */
export async function chargeBuilder(tx: Tx, spend: Spend, now: Millis): Promise<void> {
  if (spend.built_with === null) return;
  const charge = { spendId: spend.id, costs: await costsOf(tx.db, spend) };
  const subject = `The access token that built spend ${spend.id}`;
  await chargeToken(tx, { id: spend.built_with, subject }, charge, now).catch((error: unknown) => {
    // Nothing is wrong with the signer's own credential, and unlocking that would not help.
    throw error instanceof Refusal
      ? new Refusal(403, error.message, { code: "BUILDER_LOCKED" })
      : error;
  });
}
