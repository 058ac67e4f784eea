// The payments that --to names, and the spend that the tower builds for them.
import { randomUUID } from "node:crypto";
import type { ExpectedPayment } from "../../features/cosigner/client/review.ts";
import type { SpendView } from "../../features/cosigner/index.ts";
import { payeeOf } from "../../features/cosigner/payees.ts";
import type { RecoverySheet } from "../../features/cosigner/recovery-sheet.ts";
import { toUnits } from "../../lib/amounts.ts";
import { SetupError } from "../../lib/errors.ts";
import type { TowerClient } from "../tower-client.ts";
import { amountIn, numberIn } from "../vault/inputs.ts";
import { evmAddressIn } from "./inputs.ts";

export interface OrderOptions {
  to?: string[];
  token?: string;
  feeRate?: string;
  idempotencyKey?: string;
}

function weiIn(text: string, isToken: boolean): string {
  const [, ether] = (!isToken && /^(\d+(?:\.\d{1,18})?)\s*eth$/i.exec(text)) || [];
  if (ether || /^\d{1,78}$/.test(text)) return String(ether ? toUnits(ether, 18) : BigInt(text));
  throw new SetupError(
    `Bad --to: give the amount ${isToken ? "in the token's base units" : "in wei, or such as 0.5eth"}.`,
  );
}

export async function expectedPaymentsIn(
  { to = [], token: given }: OrderOptions,
  { network, kind }: RecoverySheet,
): Promise<ExpectedPayment[]> {
  if (given && kind !== "safe") throw new SetupError("--token is only for a Safe.");
  const token = given && evmAddressIn("--token", given);
  const expected = to.map(async (text): Promise<ExpectedPayment> => {
    const [address = "", sum, ...more] = text.split("=").map((part) => part.trim());
    if (!sum || more.length > 0)
      throw new SetupError("Bad --to: it must be address=amount, or address=all.");
    const payee = await payeeOf(address, network);
    if (!payee) throw new SetupError(`Bad --to: that is not an address on ${network}.`);
    const amount =
      sum === "all"
        ? sum
        : kind === "safe"
          ? weiIn(sum, Boolean(token))
          : String(amountIn("--to", sum));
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
  const key = options.idempotencyKey ?? randomUUID();
  const headers = { "x-idempotency-key": key };
  const spend = await tower.call<SpendView>("POST", `guarded-wallets/${id}/spends`, order, headers);
  return { spend, key };
}
