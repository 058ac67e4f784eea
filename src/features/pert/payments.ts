// Turns Pert's request for a transaction into a spend, which then waits for the user's signature.
import { hash } from "node:crypto";
import { z } from "zod";
import { bodyOf, expecting, text } from "../../core/http/fields.ts";
import type { OwnApi } from "../../core/http/own-api.ts";
import { Refusal } from "../../core/http/refusal.ts";
import { inTurn, newestSpendOf, type SpendView } from "../cosigner/index.ts";
import { isBitcoin } from "./currencies.ts";
import { found } from "./errors.ts";
import { idField, optional, plainAddress } from "./fields.ts";
import { withId } from "./ids.ts";
import type { PertParts } from "./parts.ts";
import { addressesOf, type Wallet, type Workspace } from "./vaults.ts";
import { addressesIn, allowListsOf, isWaiting } from "./whitelists.ts";

// A decimal is refused, and not read as whole coins: "1" must never mean two different sums.
const BASE_UNITS = "a string of digits, in base units such as sats or wei";
const baseUnits = z
  .string(expecting(BASE_UNITS))
  .regex(/^\d{1,78}$/, `must be ${BASE_UNITS}`)
  .transform((given) => String(BigInt(given)));

export const quoteBody = bodyOf({
  source_wallet_id: idField,
  amount: baseUnits,
  target_address: optional(text(200)),
  target_wallet_id: optional(idField),
  target_whitelisted_asset_id: optional(idField),
});

export const paymentBody = quoteBody.extend({
  fee: optional(baseUnits).describe("The most that the wallet may pay. A Safe pays none"),
  fee_rate_sat_per_vb: optional(
    text(20)
      .regex(/^\d+(\.\d+)?$/, "must be a number")
      .transform(Number),
  ),
});
type PaymentBody = z.infer<typeof paymentBody>;

export const paymentHeaders = z.looseObject({
  "x-idempotency-key": optional(text(255)).describe("A retry with it makes nothing new"),
  "x-utxo-intent-key": optional(text(255)).describe("Tells apart payments of the same values"),
  "x-attempt-key": optional(text(255)).describe("A new one tries a failed payment again"),
});
type PaymentHeaders = z.infer<typeof paymentHeaders>;

export const sourceOf = ({ wallets }: Workspace, body: PaymentBody): Wallet =>
  found("wallet", withId(wallets, body.source_wallet_id));

/** The addresses that each target field stands for. The first of each is the one to pay. */
async function targetsOf(
  { own, wallets, currencies }: Workspace,
  { currency }: Wallet,
  { target_wallet_id, target_whitelisted_asset_id }: PaymentBody,
): Promise<Map<string, string[]>> {
  const targets = new Map<string, string[]>();
  const otherCurrency = (field: string): Refusal =>
    new Refusal(400, `${field}: is of another currency than the source wallet`);
  if (target_whitelisted_asset_id) {
    const field = "target_whitelisted_asset_id";
    const all = (await allowListsOf(own)).flatMap((book) => addressesIn(book, currencies));
    const named = all.find(({ assetId }) => assetId === target_whitelisted_asset_id);
    const listed = found("whitelisted asset", named);
    if (listed.currency.id !== currency.id) throw otherCurrency(field);
    if (isWaiting(listed))
      throw new Refusal(409, `${field}: its address still waits for approval or the delay`);
    targets.set(field, [listed.entry.address]);
  }
  if (target_wallet_id) {
    const target = found("wallet", withId(wallets, target_wallet_id));
    if (target.currency.id !== currency.id) throw otherCurrency("target_wallet_id");
    const addresses = (await addressesOf(own, target.guarded)).map(({ address }) => address);
    if (addresses.length === 0) throw new Refusal(409, "target_wallet_id: it has no address yet");
    targets.set("target_wallet_id", addresses);
  }
  return targets;
}

/** Undefined if the request names no target. Targets that disagree are refused. */
export async function payeeOf(
  workspace: Workspace,
  source: Wallet,
  body: PaymentBody,
): Promise<string | undefined> {
  const targets = await targetsOf(workspace, source, body);
  const payee = body.target_address ?? [...targets.values()][0]?.[0];
  for (const [field, addresses] of targets) {
    if (!addresses.map(plainAddress).includes(plainAddress(payee ?? "")))
      throw new Refusal(400, `${field}: it does not have the address ${payee}`);
  }
  return payee;
}

/** The body for Belfry's own routes. */
export function orderOf({ currency }: Wallet, address: string, body: PaymentBody): object {
  const { amount, fee: maxFee, fee_rate_sat_per_vb: feeRate } = body;
  const asset = currency.token ? currency.asset : undefined;
  return { recipients: [{ address, amount, asset }], feeRate, maxFee };
}

const OPEN_STATES = ["unsigned", "waiting", "signed", "broadcast"];

/** These ended before any signature left the tower, so they can never confirm. */
const FAILED_STATES = ["denied", "rejected", "cancelled", "expired"];

const keyOf = (...facts: unknown[]): string => hash("sha256", JSON.stringify(["pert", ...facts]));

/**
 * Pert takes a Bitcoin payment of the same values for the same payment, unless a key says otherwise.
 * Twins that arrive at once both pass this, so it returns an idempotency key that they share.
 */
async function refuseTwin(
  own: OwnApi,
  source: Wallet,
  payee: string,
  amount: string,
): Promise<string> {
  const newest = await newestSpendOf(own, source.guarded.id);
  for (const state of OPEN_STATES) {
    const query = { guardedWalletId: source.guarded.id, state };
    const isTwin = (await own.list<SpendView>("spends", "spends", query))
      .flatMap(({ payments }) => payments)
      .some((one) => one.amount === amount && plainAddress(one.to) === plainAddress(payee));
    if (!isTwin) continue;
    const message =
      "A payment of this amount to this address is still pending. To make another, send a new X-Utxo-Intent-Key or X-Idempotency-Key.";
    throw new Refusal(409, message, { code: "DUPLICATE_TRANSACTION" });
  }
  return keyOf("after", newest?.id ?? 0, source.id, plainAddress(payee), amount);
}

export async function pay(
  parts: PertParts,
  workspace: Workspace,
  body: PaymentBody,
  headers: PaymentHeaders,
): Promise<SpendView> {
  const {
    "x-idempotency-key": idempotency_key = null,
    "x-utxo-intent-key": intent,
    "x-attempt-key": attempt_key = null,
  } = headers;
  const [{ own }, source] = [workspace, sourceOf(workspace, body)];
  const payee = await payeeOf(workspace, source, body);
  if (!payee) throw new Refusal(400, "target_address: is missing");
  const isUnnamed = isBitcoin(source.currency) && !idempotency_key && !intent;
  const twinKey = isUnnamed ? await refuseTwin(own, source, payee, body.amount) : null;

  async function build(key: string | null): Promise<{ spend: SpendView; attempt: string | null }> {
    const keyed = key ? own.with({ "x-idempotency-key": key }) : own;
    const order = orderOf(source, payee as string, body);
    const spend = await inTurn(parts, own, source.guarded.id, () =>
      keyed.post<SpendView>(`guarded-wallets/${source.guarded.id}/spends`, order),
    );
    // Should the tower stop before this is stored, the agent is not offered the spend until a retry.
    const stored = await parts.store.write(({ db }) =>
      db
        .insertInto("pert_payments")
        .values({ spend_id: spend.id, idempotency_key, attempt_key })
        .onConflict((conflict) => conflict.column("spend_id").doUpdateSet({ spend_id: spend.id }))
        .returning("attempt_key")
        .executeTakeFirstOrThrow(),
    );
    return { spend, attempt: stored.attempt_key };
  }

  const name = intent ?? attempt_key;
  const key = idempotency_key ?? (name && keyOf(name, source.id, plainAddress(payee), body.amount));
  let last = await build(key ?? twinKey);
  // A retry's key comes from the spend that failed, so two retries at once still make one payment.
  while (attempt_key && last.attempt !== attempt_key && FAILED_STATES.includes(last.spend.state))
    last = await build(keyOf(key, last.spend.id));
  return last.spend;
}
