// The bodies that BitGo's webhooks get, made from Belfry's events.
import { z } from "zod";
import type { OutgoingMessage } from "../../core/delivery/channels/channel.ts";
import type { BodyFormat } from "../../core/delivery/channels/formats.ts";
import type { EventType } from "../../core/delivery/event-types.ts";
import { COIN_NAMES } from "./coin-names.ts";
import { idOf, transferIdOf } from "./ids.ts";
import { stateOf, typeOf } from "./pending-approvals.ts";

export const FORMAT = "bitgo";

export const settingsSchema = z.object({
  type: z.enum(["transfer", "transaction", "pendingapproval", "block"]),
  coin: z.enum(COIN_NAMES),
  network: z.string().max(50),
  /** Null for a block webhook. */
  guardedWalletId: z.int().nonnegative().nullable(),
});
export type Settings = z.infer<typeof settingsSchema>;

export const TRANSFER_STATES = {
  "wallet.received": "unconfirmed",
  "wallet.sent": "unconfirmed",
  "wallet.confirmed": "confirmed",
  "wallet.reorged": "unconfirmed",
  "wallet.replaced": "removed",
  "wallet.dropped": "removed",
} satisfies Partial<Record<EventType, string>>;

export const APPROVAL_STATES = {
  "spend.waiting": "pending",
  "spend.signed": "approved",
  "spend.denied": "denied",
  "spend.rejected": "rejected",
  "spend.cancelled": "cancelled",
  "spend.expired": "expired",
  "guard.loosening": "pending",
  "guard.loosened": "approved",
  "approval.closed": "rejected",
} satisfies Partial<Record<EventType, string>>;

const stateIn = (states: Partial<Record<EventType, string>>, type: EventType) => states[type];

const transferData = z.object({
  txHash: z.string(),
  transaction: z.object({
    state: z.string(),
    direction: z.string(),
    receivedSats: z.string().regex(/^\d+$/),
    spentSats: z.string().regex(/^\d+$/),
    feeSats: z.string().nullable(),
  }),
});

function transferOf({ type, data }: OutgoingMessage, guardedId: number): object | undefined {
  const [state, parsed] = [stateIn(TRANSFER_STATES, type), transferData.safeParse(data).data];
  if (!state || !parsed) return undefined;
  const { txHash, transaction } = parsed;
  // What is first seen in a block, or moves to another, is reported once, as confirmed.
  if (state === "unconfirmed" && transaction.state === "confirmed") return undefined;
  const value = BigInt(transaction.receivedSats) - BigInt(transaction.spentSats);
  const isSend = transaction.direction === "sent";
  return {
    hash: txHash,
    transfer: transferIdOf(guardedId, txHash),
    wallet: idOf("wallet", guardedId),
    // Belfry sends a dropped payment again, so a client must not take it for failed.
    state: isSend && type === "wallet.dropped" ? "signed" : state,
    transferType: isSend ? "send" : "receive",
    value: Number(value),
    valueString: String(value),
    feeString: transaction.feeSats ?? undefined,
  };
}

const approvalData = z.object({
  approvalId: z.int(),
  guardedWalletId: z.int().nullable(),
  change: z.string().optional(),
});

/** A change to the whole enterprise bears on each of its wallets. */
function approvalOf({ type, data }: OutgoingMessage, guardedId: number): object | undefined {
  const [state, parsed] = [stateIn(APPROVAL_STATES, type), approvalData.safeParse(data).data];
  if (!state || !parsed || (parsed.guardedWalletId ?? guardedId) !== guardedId) return undefined;
  return {
    pendingApprovalId: idOf("pending approval", parsed.approvalId),
    pendingApprovalType: typeOf(parsed.change),
    walletId: idOf("wallet", guardedId),
    state: stateOf(state),
  };
}

function factsOf(outgoing: OutgoingMessage, settings: Settings): object | undefined {
  const { type, network, guardedWalletId } = settings;
  if (type === "block") {
    const isOurs = outgoing.type === "block.connected" && outgoing.data.network === network;
    return isOurs ? { hash: outgoing.data.hash } : undefined;
  }
  if (guardedWalletId === null) return undefined;
  return (type === "pendingapproval" ? approvalOf : transferOf)(outgoing, guardedWalletId);
}

export const notifications: BodyFormat<Settings> = {
  settings: settingsSchema,
  bodyOf(outgoing, settings) {
    const [facts, { simulation }] = [factsOf(outgoing, settings), outgoing];
    if (!facts && !simulation) return undefined;
    return { type: settings.type, coin: settings.coin, ...facts, simulation };
  },
};
