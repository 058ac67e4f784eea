// Shared by the webhook routes: who may use a webhook, where it may point, and its wallet.

import { z } from "zod";
import { type AccountParts, type Caller, seen } from "../../core/accounts/index.ts";
import type { Target } from "../../core/delivery/channels/channel.ts";
import type { Channels } from "../../core/delivery/channels/index.ts";
import { type Endpoint, findEndpoint } from "../../core/delivery/endpoints.ts";
import { expecting, text } from "../../core/http/fields.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { OutboundOptions } from "../../core/net/outbound.ts";
import { isPrivateHost } from "../../core/net/public-only.ts";
import type { Db } from "../../core/store/store.ts";
import { SetupError } from "../../lib/errors.ts";
import { findWallet, handleOf, storedHandleOf } from "../wallets/index.ts";
import { mayEdit } from "./views.ts";

export const tags = ["Webhooks"];
export const READ = { role: "viewer", scope: "webhooks:read" } as const;
export const WRITE = { role: "admin", scope: "webhooks:write" } as const;

export async function visibleWebhook(db: Db, caller: Caller, id: number): Promise<Endpoint> {
  return seen(caller, "webhook", await findEndpoint(db, id));
}

/** A webhook that the caller may send to. For the owner, that includes those of `--notify`. */
export async function usableWebhook(db: Db, caller: Caller, id: number): Promise<Endpoint> {
  const endpoint = await visibleWebhook(db, caller, id);
  if (endpoint.origin !== "api" || mayEdit(caller, endpoint)) return endpoint;
  const whose = endpoint.trusted ? "the tower's owner's" : "another workspace's";
  throw new Refusal(403, `This webhook is ${whose}.`);
}

export async function editableWebhook(db: Db, caller: Caller, id: number): Promise<Endpoint> {
  const endpoint = await usableWebhook(db, caller, id);
  if (endpoint.origin === "api") return endpoint;
  throw new Refusal(403, "This channel comes from --notify. Change the flag, and restart.");
}

export interface TargetParts extends OutboundOptions {
  channels: Channels;
  allowPrivateTargets?: boolean | undefined;
}

/** Refuses a malformed `url`, and a private address unless the caller is the tower's owner. */
export async function acceptTarget(
  parts: TargetParts,
  url: string,
  trusted: boolean,
): Promise<Target> {
  let target: Target;
  try {
    target = parts.channels.parse(url);
  } catch (error) {
    throw error instanceof SetupError ? new Refusal(400, `url: ${error.message}`) : error;
  }
  const { host } = target;
  if (trusted || parts.allowPrivateTargets || host === undefined) return target;
  if (!(await isPrivateHost(host, parts))) return target;
  throw new Refusal(400, `url: ${host} is not a public address`, { code: "PRIVATE_TARGET" });
}

const threshold = z
  .number(expecting("a number"))
  .min(0, "must not be negative")
  .max(1e30, "is too large")
  .optional();

/** 0watch's fields for limiting a webhook to one wallet. */
export const walletFields = {
  wallet_address: text(10_000).optional().describe("Then it hears only of this watched wallet"),
  threshold_eth: threshold.describe("It gets `high_value_transaction` for a value above this"),
  threshold_btc: threshold.describe("The same, for a Bitcoin wallet"),
};

type WalletRequest = Partial<z.infer<z.ZodObject<typeof walletFields>>> & {
  events?: string[] | undefined;
};
type WalletScope = Pick<Endpoint, "wallet" | "threshold">;

/** The wallet and threshold of a new webhook, or of an existing one after a change. */
export async function walletScopeOf(
  { store, secret }: AccountParts,
  caller: Caller,
  asked: WalletRequest,
  before?: WalletScope,
): Promise<WalletScope> {
  const { wallet_address, threshold_eth, threshold_btc, events } = asked;
  const value = threshold_btc ?? threshold_eth;
  // `String` gives the digits that the client wrote, so 0.1 is stored as exactly a tenth.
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

/** Turns a list's `wallet` parameter into the handle under which that wallet is stored. */
export async function walletFilterOf(
  parts: AccountParts,
  caller: Caller,
  wallet: string | undefined,
): Promise<string | undefined> {
  return wallet ? storedHandleOf(parts, caller, wallet) : undefined;
}
