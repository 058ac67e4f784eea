import { randomBytes, randomInt } from "node:crypto";
import type { Account } from "../../core/accounts/index.ts";
import { Refusal } from "../../core/http/refusal.ts";
import { type Tx, takeTurn } from "../../core/store/store.ts";
import { DAY, HOUR, type Millis } from "../../lib/clock.ts";
import { type PaymentRequest, QUOTE_LIFE } from "./rules.ts";
import { BASE, type BillingTerms, type PaidTier } from "./terms.ts";

const MOST_A_DAY = 20;
const GWEI = 10n ** 9n;

export const DECIMALS = { usdc: 6, eth: 18 };
export type Asset = keyof typeof DECIMALS;

export interface Order {
  account: Account;
  tier: PaidTier;
  asset: Asset;
  chainId: number;
  /** The chain's height now. */
  height: number;
}

/** The price in the smallest steps by which amounts differ: millionths of a USDC, or gwei. */
function priceOf(
  terms: BillingTerms,
  { tier, asset, chainId }: Order,
): { token: string; steps: bigint; step: bigint } {
  const cents = BigInt(terms.prices[tier]);
  if (asset === "eth") {
    if (!terms.ethPrice) throw new Refusal(400, "asset: this tower takes only usdc");
    const ethPrice = BigInt(terms.ethPrice);
    return { token: "", steps: (cents * GWEI + ethPrice - 1n) / ethPrice, step: GWEI };
  }
  const token = terms.usdc ?? (chainId === BASE.chainId ? BASE.usdc : undefined);
  if (token) return { token, steps: cents * 10_000n, step: 1n };
  throw new Refusal(
    400,
    `asset: this tower knows no USDC on chain ${chainId}. Its owner can name one with --billing-usdc`,
  );
}

/** A transfer carries no reference, so each request gets an amount that no other ever had. */
export async function quote(
  tx: Tx,
  terms: BillingTerms,
  order: Order,
  now: Millis,
): Promise<PaymentRequest> {
  const { account, tier, chainId, height } = order;
  const { token, steps, step } = priceOf(terms, order);
  await takeTurn(tx, "events");
  const requests = tx.db.selectFrom("payment_requests").select("id");
  const recent = await requests
    .where("account_id", "=", account.id)
    .where("created_at", ">", now - DAY)
    .execute();
  if (recent.length >= MOST_A_DAY) {
    throw new Refusal(429, `An account may begin ${MOST_A_DAY} checkouts a day.`, {
      retryAfter: HOUR,
    });
  }
  const made = (await requests.orderBy("id", "desc").limit(1).executeTakeFirst())?.id ?? 0;
  for (;;) {
    // The range grows so that most of it is always free.
    const amount = (steps + BigInt(randomInt(1, Math.max(10_000, 4 * made)))) * step;
    const request = await tx.db
      .insertInto("payment_requests")
      .values({
        uid: `pr_${randomBytes(12).toString("hex")}`,
        account_id: account.id,
        tier,
        price_cents: terms.prices[tier],
        chain_id: chainId,
        recipient: terms.recipient,
        token,
        amount: String(amount),
        from_height: height,
        created_at: now,
        expires_at: now + QUOTE_LIFE,
      })
      .onConflict((conflict) => conflict.columns(["amount", "token"]).doNothing())
      .returningAll()
      .executeTakeFirst();
    if (request) return request;
  }
}
