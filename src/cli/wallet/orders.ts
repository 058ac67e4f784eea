// The payments that --to names, and the spend that the tower builds for them.
import type { ExpectedPayment } from "../../features/cosigner/client/review.ts";
import type { SpendView } from "../../features/cosigner/index.ts";
import { payeeOf } from "../../features/cosigner/payees.ts";
import type { RecoverySheet } from "../../features/cosigner/recovery-sheet.ts";
import { toUnits } from "../../lib/amounts.ts";
import { SetupError } from "../../lib/errors.ts";
import { counted } from "../../lib/text.ts";
import { idempotencyKeyIn } from "../idempotency.ts";
import { foreignAddress, payeeIn } from "../payees.ts";
import type { TowerClient } from "../tower-client.ts";
import { amountIn, numberIn } from "../vault/inputs.ts";
import { evmAddressIn } from "./inputs.ts";

export interface OrderOptions {
  to?: string[];
  token?: string;
  feeRate?: string;
  idempotencyKey?: string;
}

export function weiIn(flag: string, text: string, isToken: boolean): string {
  const [, ether] = (!isToken && /^(\d*(?:\.\d{1,18})?)\s*eth$/i.exec(text)) || [];
  if (ether || /^\d{1,78}$/.test(text)) return String(ether ? toUnits(ether, 18) : BigInt(text));
  throw new SetupError(
    `Bad ${flag}: give the amount ${isToken ? "in the token's base units" : "in wei, or such as 0.5eth"}.`,
  );
}

const AMOUNT_LIKE = /^\s*(all|[\d.,_ ]+(sats?|btc)?)$/i;

/** Parts the payee from the amount after it. A link's parameters have an `=` of their own. */
function splitPayment(text: string): [payee: string, amount?: string] {
  const at = text.lastIndexOf("=");
  if (at < 0) return [text];
  const [payee, last] = [text.slice(0, at).trim(), text.slice(at + 1).trim()];
  const parameter = /^bitcoin:[^?]*\?(.*)$/is.exec(payee)?.[1]?.split("&").at(-1);
  if (parameter === undefined) return [payee, last];
  if (/^amount$/i.test(parameter) || !AMOUNT_LIKE.test(last)) return [text];
  if (parameter.includes("=")) return [payee, last];
  // A script's "$PAYEE=5000" must not pay 1 BTC because its payee was `bitcoin:…?amount=1&label`.
  throw new SetupError(
    `Bad --to: the ${last} at the end of the link may be its last parameter or the amount. Add =<amount> after the link.`,
  );
}

export async function expectedPaymentsIn(
  { to = [], token: given }: OrderOptions,
  { network, kind }: RecoverySheet,
): Promise<ExpectedPayment[]> {
  if (given && kind !== "safe") throw new SetupError("--token is only for a Safe.");
  const token = given && evmAddressIn("--token", given);
  function unitsIn(sum: string): string {
    if (sum === "all") return sum;
    return kind === "safe" ? weiIn("--to", sum, Boolean(token)) : String(amountIn("--to", sum));
  }
  const expected = to.map(async (text): Promise<ExpectedPayment> => {
    const [target, sum] = splitPayment(text.trim());
    const { address, sats } = payeeIn(target);
    const payee = await payeeOf(address, network);
    if (!payee || (kind === "safe" && address !== target))
      throw await foreignAddress(address, network);
    const amount = sum ? unitsIn(sum) : sats?.toString();
    if (amount === undefined) {
      throw new SetupError(
        address === target
          ? "Bad --to: it must be address=amount, or address=all."
          : "Bad --to: the link has no amount. Add =<amount> after it.",
      );
    }
    if (sats !== undefined && amount !== String(sats)) {
      throw new SetupError(
        `Bad --to: the link asks for ${counted(sats, "sat")}, and the amount after it is ${sum}.`,
      );
    }
    return { address, payee, amount, token: token || undefined };
  });
  return Promise.all(expected);
}

/** Returns the spend, and the idempotency key under which it was built. */
export async function placeOrder(
  tower: TowerClient,
  { id, network }: RecoverySheet,
  expected: ExpectedPayment[],
  options: OrderOptions,
): Promise<{ spend: SpendView; key: string }> {
  if (expected.length === 0) throw new SetupError("Say whom to pay: --to <address>=<amount>.");
  const recipients = expected.map(({ address, amount, token }) => ({
    address,
    amount,
    asset: token && `${network}:${token}`,
  }));
  const order = { recipients, feeRate: numberIn("--fee-rate", options.feeRate, { whole: false }) };
  const key = idempotencyKeyIn(options.idempotencyKey);
  const headers = { "x-idempotency-key": key };
  const spend = await tower.call<SpendView>("POST", `guarded-wallets/${id}/spends`, order, headers);
  return { spend, key };
}
