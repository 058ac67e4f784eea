import { z } from "zod";
import type { AccountParts, Caller } from "../../core/accounts/index.ts";
import type { Channels } from "../../core/delivery/channels/index.ts";
import { CHANNEL_KINDS } from "../../core/delivery/channels/index.ts";
import type { Endpoint } from "../../core/delivery/endpoints.ts";
import { eventPatternsOf } from "../../core/delivery/fan-out.ts";
import type { Message } from "../../core/delivery/messages.ts";
import { time } from "../../core/http/fields.ts";
import { parseColumn } from "../../core/store/columns.ts";
import { SetupError } from "../../lib/errors.ts";

export interface ViewParts extends AccountParts {
  channels: Channels;
}

export const webhookView = z.object({
  id: z.int(),
  url: z.string().describe("Without credentials. Who may not change it sees only where it leads"),
  walletAddress: z.string().nullable(),
  thresholdEth: z.number().nullable(),
  thresholdBtc: z.number().nullable(),
  createdAt: time,
  kind: z.enum(CHANNEL_KINDS),
  workspaceId: z.int().nullable().describe("Null for one that `--notify` names"),
  editable: z.boolean(),
  description: z.string().nullable(),
  events: z.array(z.string()),
  confirmations: z.int(),
  status: z.enum(["active", "inactive", "suspended"]),
  statusReason: z.string().nullable(),
  lastDeliveredAt: time.nullable(),
  lastError: z.string().nullable().describe("Why its latest attempt failed, if it did"),
  createdBy: z.string().nullable().describe("Who chose its URL"),
  format: z.string().optional().describe("Present if its bodies are in another service's shape"),
  formatSettings: z.record(z.string(), z.unknown()).optional(),
});

export const deliveryView = z.object({
  id: z.int(),
  webhookId: z.int(),
  webhookUrl: z.string(),
  walletAddress: z.string().nullable(),
  txHash: z.string().nullable(),
  event: z.string(),
  status: z.enum(["delivered", "failed", "pending"]),
  error: z.string().nullable(),
  deliveredAt: time.nullable().describe("When it was last tried"),
  nextAttemptAt: time.nullable().describe("Null once it has arrived, or has been given up"),
  messageId: z.string().describe("Its `webhook-id`"),
  title: z.string(),
  simulation: z.boolean(),
});

export type WebhookView = z.infer<typeof webhookView>;
export type DeliveryView = z.infer<typeof deliveryView>;

/** The three places in which an event's data may name its transaction. */
const txidFields = z.object({
  txid: z.string().nullish(),
  txHash: z.string().nullish(),
  transaction: z.object({ hash: z.string() }).nullish().catch(null),
});

/** The owner's endpoints get every workspace's events, so no other admin may redirect them. */
export function mayEdit(caller: Caller, endpoint: Endpoint): boolean {
  const own = caller.role === "admin" && endpoint.workspace_id === caller.workspaceId;
  return own && (!endpoint.trusted || caller.visibility === "all");
}

/** Only editors see the URL, because it is often enough to read and answer a channel's alerts. */
function urlOf({ secret, channels }: ViewParts, caller: Caller, endpoint: Endpoint): string {
  try {
    const { shown, label } = channels.parseStored(secret.unseal("endpoints.url_sealed", endpoint));
    return mayEdit(caller, endpoint) ? shown : label;
  } catch (error) {
    if (error instanceof SetupError) return `${endpoint.kind} (${error.message})`;
    throw error;
  }
}

export function viewWebhook(parts: ViewParts, caller: Caller, endpoint: Endpoint): WebhookView {
  const threshold = endpoint.threshold === null ? null : Number(endpoint.threshold);
  const evm = endpoint.wallet?.startsWith("0x");
  return {
    id: endpoint.id,
    url: urlOf(parts, caller, endpoint),
    walletAddress: endpoint.wallet,
    thresholdEth: evm ? threshold : null,
    thresholdBtc: evm ? null : threshold,
    createdAt: endpoint.created_at,
    kind: endpoint.kind,
    workspaceId: endpoint.workspace_id,
    editable: mayEdit(caller, endpoint),
    description: endpoint.description,
    events: eventPatternsOf(endpoint),
    confirmations: endpoint.confirmations,
    status: endpoint.state,
    statusReason: endpoint.state_reason,
    lastDeliveredAt: endpoint.delivered_at,
    lastError: endpoint.error,
    createdBy: endpoint.contact,
    ...(endpoint.format && {
      format: endpoint.format,
      formatSettings: parseColumn(
        webhookView.shape.formatSettings,
        endpoint.format_settings ?? "{}",
        "endpoints.format_settings",
      ),
    }),
  };
}

export function viewDelivery(message: Message, webhookUrl: string): DeliveryView {
  const failed = message.error !== null;
  const { txid, txHash, transaction } = parseColumn(
    txidFields.catch({}),
    message.data,
    "messages.data",
  );
  return {
    id: message.id,
    webhookId: message.endpoint_id,
    webhookUrl,
    walletAddress: message.wallet,
    txHash: txid ?? txHash ?? transaction?.hash ?? null,
    event: message.type,
    status: message.state === "delivered" ? "delivered" : failed ? "failed" : "pending",
    error: message.error,
    deliveredAt: message.tried_at,
    nextAttemptAt: message.state === "pending" ? (message.retry_at ?? message.queued_at) : null,
    messageId: message.uid,
    title: message.title,
    simulation: message.simulation === 1,
  };
}
