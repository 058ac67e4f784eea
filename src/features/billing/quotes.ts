import { randomBytes, randomInt } from "node:crypto";
import type { Account } from "../../core/accounts/index.ts";
import { Refusal } from "../../core/http/refusal.ts";
import { type Tx, takeLock } from "../../core/store/store.ts";
import { DAY, HOUR, type Millis } from "../../lib/clock.ts";
import { type PaymentRequest, QUOTE_LIFETIME } from "./rules.ts";
import { BASE, type BillingTerms, type PaidTier } from "./terms.ts";

const MAX_CHECKOUTS_A_DAY = 20;
const GWEI = 10n ** 9n;

export const DECIMALS = { usdc: 6, eth: 18 };
export type Asset = keyof typeof DECIMALS;

export interface Order {
  account: Account;
  tier: PaidTier;
  asset: Asset;
  chainId: number;
  /** The chain's height at checkout. */
  height: number;
}

/** The price, as a count of the unit by which quotes differ: a millionth of a USDC, or a gwei. */
function priceOf(
  terms: BillingTerms,
  { tier, asset, chainId }: Order,
): { token: string; units: bigint; unit: bigint } {
  const cents = BigInt(terms.prices[tier]);
  if (asset === "eth") {
    if (!terms.ethPrice) throw new Refusal(400, "asset: this tower takes only usdc");
    const ethPrice = BigInt(terms.ethPrice);
    return { token: "", units: (cents * GWEI + ethPrice - 1n) / ethPrice, unit: GWEI };
  }
  const token = terms.usdc ?? (chainId === BASE.chainId ? BASE.usdc : undefined);
  if (token) return { token, units: cents * 10_000n, unit: 1n };
  throw new Refusal(
    400,
    `asset: this tower knows no USDC on chain ${chainId}. Its owner can name one with --billing-usdc`,
  );
}

/** A transfer has no memo, so each request gets a unique amount to identify it. */
export async function createPaymentRequest(
  tx: Tx,
  terms: BillingTerms,
  order: Order,
  now: Millis,
): Promise<PaymentRequest> {
  const { account, tier, chainId, height } = order;
  const { token, units, unit } = priceOf(terms, order);
  await takeLock(tx, "events");
  const requests = tx.db.selectFrom("payment_requests").select("id");
  const recent = await requests
    .where("account_id", "=", account.id)
    .where("created_at", ">", now - DAY)
    .execute();
  if (recent.length >= MAX_CHECKOUTS_A_DAY) {
    throw new Refusal(429, `An account may begin ${MAX_CHECKOUTS_A_DAY} checkouts a day.`, {
      retryAfter: HOUR,
    });
  }
  const lastId = (await requests.orderBy("id", "desc").limit(1).executeTakeFirst())?.id ?? 0;
  for (;;) {
    // The random surcharge's range grows with the table, so that collisions stay rare.
    const amount = (units + BigInt(randomInt(1, Math.max(10_000, 4 * lastId)))) * unit;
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
        expires_at: now + QUOTE_LIFETIME,
      })
      .onConflict((conflict) => conflict.columns(["amount", "token"]).doNothing())
      .returningAll()
      .executeTakeFirst();
    if (request) return request;
  }
}
