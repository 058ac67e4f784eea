import type { Selectable } from "kysely";
import type { PaidPlan } from "../../core/accounts/index.ts";
import type { Schema } from "../../core/store/schema.ts";
import { DAY, MINUTE, type Millis } from "../../lib/clock.ts";
import type { EvmTx } from "../../lib/evm/blocks.ts";
import { transfersIn } from "../../lib/evm/logs.ts";

export type PaymentRequest = Selectable<Schema["payment_requests"]>;

export const QUOTE_LIFETIME: Millis = 30 * MINUTE;
export const PLAN_DURATION: Millis = 30 * DAY;

/** How far the chain's clock may be behind ours. */
const MAX_CLOCK_SKEW: Millis = 5 * MINUTE;

/** `token` is empty for ETH. */
export type Payment = Pick<PaymentRequest, "recipient" | "token" | "amount">;

/** Every payment in a transaction. ETH that a contract forwards does not count: only some sources show it. */
export function paymentsIn(tx: Pick<EvmTx, "to" | "value" | "succeeded" | "logs">): Payment[] {
  const { to, value, succeeded, logs } = tx;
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

/** Why the request is not paid, if it is not. A larger amount may belong to another request. */
export function paymentMismatch(request: PaymentRequest, payments: Payment[]): string | undefined {
  const ours = payments.filter(({ recipient }) => recipient === request.recipient);
  const right = ours.filter(({ token }) => token === request.token);
  if (ours.length === 0) return `pays nothing to ${request.recipient}`;
  if (right.length === 0)
    return `does not pay in ${request.token ? `the token ${request.token}` : "ETH"}`;
  return right.some(({ amount }) => amount === request.amount)
    ? undefined
    : `does not pay exactly ${request.amount} base units`;
}

export function timingProblem(
  request: PaymentRequest,
  height: number,
  minedAt: Millis,
): string | undefined {
  if (height <= request.from_height || minedAt < request.created_at - MAX_CLOCK_SKEW)
    return "was mined before the checkout";
  return minedAt > request.expires_at ? "was mined after the request had expired" : undefined;
}

/** The plan that payments buy, the oldest first. Time left on another tier converts by price. */
export function planFrom(
  payments: Pick<PaymentRequest, "tier" | "price_cents" | "confirmed_at">[],
): PaidPlan {
  let plan: PaidPlan = { paid_tier: null, paid_from: null, paid_until: null };
  let price = 0;
  for (const { tier, price_cents, confirmed_at } of payments) {
    const at = confirmed_at ?? 0;
    const left = Math.max((plan.paid_until ?? 0) - at, 0);
    const renews = left > 0 && tier === plan.paid_tier;
    const carried = renews ? left : Math.floor((left * price) / price_cents);
    plan = {
      paid_tier: tier,
      paid_from: renews ? plan.paid_from : at,
      paid_until: at + carried + PLAN_DURATION,
    };
    price = price_cents;
  }
  return plan;
}
