// Runs on the user's machine. It trusts only the recovery sheet and the transaction, never the
// tower.
import { SetupError } from "../../../lib/errors.ts";
import { counted } from "../../../lib/text.ts";
import { type Effects, type Payment, tokenOf } from "../effects.ts";

/** A decoded transaction for the user to check, and then sign. */
export interface Review {
  /** Names the exact transaction: the txid of its unsigned form, or the Safe transaction's hash. */
  digest: string;
  effects: Effects;
  /** Further sentences to show the user. */
  notes?: string[];
  /** Returns the request body for the tower. */
  sign(): Promise<{ psbt: string } | { signature: string }>;
}

export interface ExpectedPayment {
  address: string;
  payee: string;
  amount: string | "all";
  token: string | undefined;
}

/** Throws unless the transaction makes exactly the expected payments. */
export function requireMatch({ payments, oddities }: Effects, expected: ExpectedPayment[]): void {
  const refusal = (why: string): SetupError => new SetupError(`Nothing was signed: ${why}.`);
  if (oddities.length > 0) throw refusal("it does more than pay, which --to cannot vouch for");
  const left = [...payments];
  for (const { address, payee, amount, token } of expected) {
    const fits = (one: Payment): boolean =>
      one.payee === payee &&
      !one.allowance &&
      tokenOf(one.asset) === token &&
      (amount === "all" || amount === one.amount);
    const at = left.findIndex(fits);
    if (at < 0) throw refusal(`it does not pay ${address} what --to says`);
    left.splice(at, 1);
  }
  if (left[0])
    throw refusal(
      `it ${left[0].allowance ? "gives an allowance to" : "pays"} ${left[0].to}, which --to does not name`,
    );
}

export function requireFeeWithin({ fee }: Effects, most: bigint): void {
  if (!fee || BigInt(fee.amount) <= most) return;
  throw new SetupError(
    `Nothing was signed: the fee is ${counted(BigInt(fee.amount), "sat")}, and --max-fee is ${most}.`,
  );
}
