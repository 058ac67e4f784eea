import type { Selectable } from "kysely";
import type { Account } from "../../core/accounts/index.ts";
import type { Schema } from "../../core/store/schema.ts";
import { DAY, MINUTE, type Millis } from "../../lib/clock.ts";
import type { EvmTx } from "../../lib/evm/blocks.ts";
import { transfersIn } from "../../lib/evm/logs.ts";

export type PaymentRequest = Selectable<Schema["payment_requests"]>;

export const QUOTE_LIFE: Millis = 30 * MINUTE;
export const TERM: Millis = 30 * DAY;

/** How far the chain's clock may be behind ours. */
const SKEW: Millis = 5 * MINUTE;

/** `token` is empty for ETH. */
export type Paid = Pick<PaymentRequest, "recipient" | "token" | "amount">;

/** All that a transaction pays to anyone. ETH that a contract passes on leaves no log, and is not seen. */
export function paymentsIn({
  to,
  value,
  succeeded,
  logs,
}: Pick<EvmTx, "to" | "value" | "succeeded" | "logs">): Paid[] {
  if (!succeeded) return [];
  const tokens = transfersIn(logs).map((one) => ({
    recipient: one.to,
    token: one.token,
    amount: String(one.value),
  }));
  return to && value > 0n
    ? [{ recipient: to, token: "", amount: String(value) }, ...tokens]
    : tokens;
}

/** Why payments are not what a request asks for. More will not do: it may be someone else's amount. */
export function mismatch(request: PaymentRequest, payments: Paid[]): string | undefined {
  const ours = payments.filter(({ recipient }) => recipient === request.recipient);
  const right = ours.filter(({ token }) => token === request.token);
  if (ours.length === 0) return `pays nothing to ${request.recipient}`;
  if (right.length === 0)
    return `does not pay in ${request.token ? `the token ${request.token}` : "ETH"}`;
  return right.some(({ amount }) => amount === request.amount)
    ? undefined
    : `does not pay exactly ${request.amount} base units`;
}

export function untimely(
  request: PaymentRequest,
  height: number,
  minedAt: Millis,
): string | undefined {
  if (height <= request.from_height || minedAt < request.created_at - SKEW)
    return "was mined before the checkout";
  return minedAt > request.expires_at ? "was mined after the request had expired" : undefined;
}

type Paying = Pick<Account, "paid_tier" | "paid_from" | "paid_until">;

/** What confirmed payments, the oldest first, add up to. Time left on another tier counts by its price. */
export function planFrom(
  payments: Pick<PaymentRequest, "tier" | "price_cents" | "confirmed_at">[],
): Paying {
  let plan: Paying = { paid_tier: null, paid_from: null, paid_until: null };
  let price = 0;
  for (const { tier, price_cents, confirmed_at } of payments) {
    const at = confirmed_at ?? 0;
    const left = Math.max((plan.paid_until ?? 0) - at, 0);
    const renews = left > 0 && tier === plan.paid_tier;
    const carried = renews ? left : Math.floor((left * price) / price_cents);
    plan = {
      paid_tier: tier,
      paid_from: renews ? plan.paid_from : at,
      paid_until: at + carried + TERM,
    };
    price = price_cents;
  }
  return plan;
}
