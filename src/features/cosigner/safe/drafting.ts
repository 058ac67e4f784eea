import type { EvmClient } from "../../../core/chain/evm-client.ts";
import { Refusal } from "../../../core/http/refusal.ts";
import { addressProblem, type Hex } from "../../../lib/evm/addresses.ts";
import type { Balance, Draft } from "../chain-signer.ts";
import { type Asset, type Effects, formatAmount, tokenOf } from "../effects.ts";
import type { GuardedWallet, SafeTerms } from "../guarded-wallets.ts";
import { refuseFields, type SpendOrder } from "../orders.ts";
import type { CosignerParts } from "../parts.ts";
import { isInFlight, isUndecided, openSpendsOf } from "../spends.ts";
import { balancesOf, messageOf, tokensOn } from "./balances.ts";
import { lower, nonceOf, ownersOf } from "./inspection.ts";
import {
  etherAsset,
  hashOf,
  PLAIN,
  type SafeTx,
  safeEffects,
  safeTxSchema,
  tokenCallOf,
  transferOf,
} from "./transaction.ts";

export interface SafeContext {
  parts: CosignerParts;
  evmClient: EvmClient;
  wallet: GuardedWallet;
}

/** A broken token, or a source that turned this one call down. */
export class SilentToken extends Refusal {}

export const claimOf = ({ nonce }: SafeTx): string => `nonce ${nonce}`;

/**
 * Undefined unless the contract has `decimals`, as an ERC-20 does. An NFT's `approve` looks the
 * same.
 */
async function tokenAt(evmClient: EvmClient, address: Hex): Promise<Asset | undefined> {
  return (await tokensOn(evmClient, [address])).find(({ decimals }) => decimals !== null);
}

async function balanceOf(
  { parts, evmClient, wallet }: SafeContext,
  asset: Asset,
  nonce: number,
): Promise<Balance & { available: bigint }> {
  const assets = [etherAsset(evmClient.name), ...(tokenOf(asset) ? [asset] : [])];
  const balance = (await balancesOf(parts, evmClient, wallet, assets, nonce)).find(
    (one) => one.asset.id === asset.id,
  );
  if (!balance)
    throw new SilentToken(409, `The token ${tokenOf(asset)} does not say what the Safe holds.`);
  const left = balance.total - balance.pending - balance.frozen;
  return { ...balance, available: left > 0n ? left : 0n };
}

/** Throws unless the Safe, as it is now, could execute this. */
export async function requireFeasible(
  context: SafeContext,
  { nonce }: SafeTx,
  { payments }: Effects,
): Promise<void> {
  const { address, keys } = context.wallet.terms as SafeTerms;
  const { owners, threshold } = await ownersOf(context.evmClient, address);
  if (!owners.includes(keys.belfry) || threshold !== 2) {
    throw new Refusal(
      409,
      "The Safe has been changed: Belfry and one other owner can no longer sign for it.",
      { code: "SAFE_UNFIT" },
    );
  }
  if ((await nonceOf(context.evmClient, address)) > nonce)
    throw new Refusal(409, `The Safe has used its nonce ${nonce} for another transaction.`);
  for (const { asset, amount, allowance } of payments.filter((payment) => payment.amount !== "0")) {
    const { available, frozen } = await balanceOf(context, asset, nonce);
    // An allowance may exceed the balance, unless that would let frozen tokens go.
    if (BigInt(amount) <= available || (allowance && frozen === 0n)) continue;
    const held =
      frozen > 0n
        ? ` Another ${formatAmount({ asset, amount: String(frozen) })} is frozen by screening.`
        : "";
    throw new Refusal(
      409,
      `The Safe has ${formatAmount({ asset, amount: String(available) })} available, which does not cover this.${held}`,
      { code: "INSUFFICIENT_FUNDS" },
    );
  }
}

/** The first nonce that no co-signed spend uses. An undecided spend may have claimed it already. */
export async function nextNonce({ parts, evmClient, wallet }: SafeContext): Promise<number> {
  const signed = (await openSpendsOf(parts.store.db, wallet.id)).filter(isInFlight);
  let nonce = await nonceOf(evmClient, wallet.handle as Hex);
  while (signed.some((spend) => messageOf(spend).nonce === nonce)) nonce++;
  return nonce;
}

export async function requireNoOpenPayment({ parts, wallet }: SafeContext): Promise<void> {
  const open = (await openSpendsOf(parts.store.db, wallet.id)).find(
    (spend) => isUndecided(spend) && spend.replaces_id === null,
  );
  if (!open) return;
  const message = `A Safe's transactions go in order, and spend ${open.id} is still ${open.state}. Finish or cancel that first.`;
  throw new Refusal(409, message, { code: "RESERVED" });
}

async function paymentOf(
  context: SafeContext,
  order: SpendOrder & { kind: "payment" },
  nonce: number,
): Promise<object> {
  const { name } = context.evmClient;
  if (order.call) return { ...PLAIN, ...order.call };
  const [recipient, ...others] = order.recipients ?? [];
  if (!recipient || others.length > 0)
    throw new Refusal(400, "recipients: a Safe pays one at a time");
  const { address, amount, asset: id = name } = recipient;
  const fault =
    addressProblem(address) ??
    (BigInt(address) === 0n ? "must not be the zero address" : undefined);
  if (fault) throw new Refusal(400, `recipients[0].address: ${fault}`);
  const token =
    id.startsWith(`${name}:`) && !addressProblem(id.slice(name.length + 1))
      ? lower(id.slice(name.length + 1))
      : undefined;
  const asset = id === name ? etherAsset(name) : token && (await tokenAt(context.evmClient, token));
  if (!asset)
    throw new Refusal(
      400,
      `recipients[0].asset: must be ${name}, or ${name}:0x… for an ERC-20 token there`,
    );
  if (lower(address) === token)
    throw new Refusal(400, "recipients[0].address: is the token's own, where it would be lost");
  if (amount === undefined) throw new Refusal(400, "recipients[0].amount: is required");
  const value =
    amount === "all" ? (await balanceOf(context, asset, nonce)).available : BigInt(amount);
  if (value === 0n || value >= 2n ** 256n)
    throw new Refusal(400, "recipients[0].amount: comes to nothing, or does not fit in 256 bits");
  return transferOf(lower(address), value, token);
}

async function messageFor(context: SafeContext, order: SpendOrder): Promise<SafeTx> {
  const to = context.wallet.handle as Hex;
  if (order.kind === "cancellation")
    return { ...PLAIN, to, nonce: messageOf(order.replaces).nonce };
  if (order.kind !== "payment") {
    throw new Refusal(
      409,
      `A Safe has no coins to merge or fees to raise: its gas station re-prices what is stuck.`,
    );
  }
  const nonce = await nextNonce(context);
  const { data, error } = safeTxSchema.safeParse({
    ...(await paymentOf(context, order, nonce)),
    nonce,
  });
  if (data) return data;
  throw new Refusal(400, `call.${error.issues[0]?.path.join(".")}: ${error.issues[0]?.message}`);
}

export async function draftSafe(context: SafeContext, order: SpendOrder): Promise<Draft> {
  const { evmClient, wallet } = context;
  if (order.kind === "payment" || order.kind === "cancellation")
    refuseFields(
      order,
      ["psbt", "feeRate", "changeType", "changeAddress", "coins"],
      "is only for Bitcoin",
    );
  const message = await messageFor(context, order);
  const safe = wallet.terms as SafeTerms;
  const token = tokenCallOf(message) && (await tokenAt(evmClient, message.to));
  const explicit = order.kind === "payment" && order.explicitApproval;
  const effects = { ...safeEffects(evmClient.name, safe.address, message, token), explicit };
  const digest = hashOf(safe, message);
  if ("replaces" in order && digest === order.replaces.digest)
    throw new Refusal(409, "That spend is a cancellation already.");
  await requireFeasible(context, message, effects);
  return {
    digest,
    body: JSON.stringify(message),
    effects,
    claims: "replaces" in order ? [] : [claimOf(message)],
  };
}
