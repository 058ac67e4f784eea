import { z } from "zod";
import type { AccountParts, Caller } from "../../core/accounts/index.ts";
import type { Endpoint } from "../../core/delivery/endpoints.ts";
import { expecting, text } from "../../core/http/fields.ts";
import { Refusal } from "../../core/http/refusal.ts";
import { findWallet, handleOf } from "../wallets/index.ts";

const threshold = z
  .number(expecting("a number"))
  .min(0, "must not be negative")
  .max(1e30, "is too large")
  .optional();

/** 0watch's way to tie a webhook to one wallet. */
export const bindingFields = {
  wallet_address: text(10_000).optional().describe("Then it hears only of this watched wallet"),
  threshold_eth: threshold.describe("It gets `high_value_transaction` for a value above this"),
  threshold_btc: threshold.describe("The same, for a Bitcoin wallet"),
};

type Asked = Partial<z.infer<z.ZodObject<typeof bindingFields>>> & {
  events?: string[] | undefined;
};
type Binding = Pick<Endpoint, "wallet" | "threshold">;

/** What a new webhook is tied to, or what one is tied to after a change. */
export async function bindingOf(
  { store, secret }: AccountParts,
  caller: Caller,
  asked: Asked,
  before?: Binding,
): Promise<Binding> {
  const { wallet_address, threshold_eth, threshold_btc, events } = asked;
  const value = threshold_btc ?? threshold_eth;
  // A number's shortest spelling is what its sender wrote, so 0.1 is exactly a tenth.
  const threshold = value === undefined ? (before?.threshold ?? null) : String(value);
  if (wallet_address === undefined) {
    if (!before?.wallet && value !== undefined)
      throw new Refusal(400, "wallet_address: is missing");
    if (!before && !events)
      throw new Refusal(400, "events: is missing. Give them, or wallet_address and threshold_eth");
    return { wallet: before?.wallet ?? null, threshold };
  }
  const handle = await handleOf(secret, caller, wallet_address, "wallet_address");
  if (threshold === null && !events && !before) throw new Refusal(400, "threshold_eth: is missing");
  return { wallet: (await findWallet(store.db, caller, handle)).handle, threshold };
}

/** The handle that a list's `wallet` filter names. */
export async function filterOf(
  { secret }: AccountParts,
  caller: Caller,
  wallet: string | undefined,
): Promise<string | undefined> {
  return wallet ? handleOf(secret, caller, wallet, "wallet") : undefined;
}
