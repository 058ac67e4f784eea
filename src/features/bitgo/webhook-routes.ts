// BitGo's wallet and block webhooks. Each is one of Belfry's channels, with BitGo's bodies.
import type { FastifyRequest } from "fastify";
import { z } from "zod";
import { callerOf } from "../../core/accounts/index.ts";
import type { EventType } from "../../core/delivery/event-types.ts";
import { allow } from "../../core/http/access.ts";
import { bodyOf, expecting, numeral, text, truth } from "../../core/http/fields.ts";
import { OwnApi } from "../../core/http/own-api.ts";
import type { Server } from "../../core/http/server.ts";
import { urlOf } from "../../core/net/typed-url.ts";
import type { TransactionView } from "../wallets/index.ts";
import type { DeliveryView, WebhookView } from "../webhooks/index.ts";
import type { Coin } from "./coins.ts";
import { enterpriseApi } from "./enterprise-lookup.ts";
import { invalid, notFound, notServed } from "./errors.ts";
import { batchOf, batchQuery, coinParams, dateOf, walletParams } from "./fields.ts";
import { idOf, numberOf, transferIdOf } from "./ids.ts";
import { APPROVAL_STATES, FORMAT, type Settings, settingsSchema } from "./notifications.ts";
import type { BitgoParts } from "./parts.ts";
import { findApproval } from "./pending-approvals.ts";
import { type Wallet, walletOf } from "./wallet-lookup.ts";

const tags = ["BitGo: webhooks"];
const READ = { role: "viewer", scope: "webhooks:read" } as const;
const WRITE = { role: "admin", scope: "webhooks:write" } as const;

const FAILURES: EventType[] = ["wallet.replaced", "wallet.dropped", "wallet.reorged"];

const NEVER_FIRED: Record<string, string> = {
  address_confirmation:
    "A Bitcoin address can be used at once, so it has no confirmation to report.",
  wallet_confirmation: "A Bitcoin wallet can be used at once, so it has no confirmation to report.",
  lowFee: "A Bitcoin wallet pays its own fees, so it has no fee address that could run low.",
};

/** What webhooks belong to: a wallet, or for blocks, a coin alone. */
interface Owner {
  own: OwnApi;
  coin: Coin;
  wallet: Wallet | undefined;
}

type Webhook = WebhookView & { settings: Settings };

const addBody = bodyOf({
  type: text(50),
  url: text(2048),
  label: text(200).optional(),
  numConfirmations: numeral(0, 1000).default(0),
  listenToFailureStates: truth
    .optional()
    .describe("Also report a transfer that is replaced, dropped or reorganised"),
  allToken: truth.optional().describe("Has no effect: Bitcoin has no tokens"),
});

function typeOf(given: string, { wallet }: Owner): Settings["type"] {
  const types = wallet
    ? (["transfer", "transaction", "pendingapproval"] as const)
    : (["block"] as const);
  const type = types.find((one) => one === given);
  if (type) return type;
  if (Object.hasOwn(NEVER_FIRED, given)) throw notServed(NEVER_FIRED[given] as string);
  throw invalid(`type: must be ${types.join(" or ")}`);
}

function eventsOf(type: Settings["type"], asked: z.infer<typeof addBody>): string[] {
  if (type === "block") return ["block.connected"];
  if (type === "pendingapproval") return Object.keys(APPROVAL_STATES);
  return [
    ...(asked.numConfirmations === 0 ? ["wallet.received", "wallet.sent"] : []),
    "wallet.confirmed",
    ...(asked.listenToFailureStates ? FAILURES : []),
  ];
}

async function webhooksOf(
  request: FastifyRequest,
  { own, coin, wallet }: Owner,
): Promise<Webhook[]> {
  const all = await own.list<WebhookView>("webhooks", "webhooks", { limit: 500 });
  return all.flatMap((webhook) => {
    // The tower's owner is shown every workspace's.
    if (webhook.format !== FORMAT || webhook.workspaceId !== callerOf(request).workspaceId)
      return [];
    const settings = settingsSchema.parse(webhook.formatSettings);
    const isTheirs =
      settings.network === coin.network &&
      settings.guardedWalletId === (wallet?.guarded.id ?? null);
    return isTheirs ? { ...webhook, settings } : [];
  });
}

function viewWebhook(webhook: Webhook, { coin, wallet }: Owner): object {
  const { id, description, createdAt, url, confirmations, status, events, lastError } = webhook;
  return {
    id: idOf("webhook", id),
    label: description ?? undefined,
    created: dateOf(createdAt),
    coin: coin.name,
    walletId: wallet?.id,
    scope: wallet ? "wallet" : "enterprise",
    type: webhook.settings.type,
    url,
    version: 2,
    numConfirmations: confirmations,
    state: status === "active" ? status : "suspended",
    allToken: false,
    listenToFailureStates: FAILURES.every((type) => events.includes(type)),
    // Belfry counts the tries of each message, at /api/deliveries.
    successiveFailedAttempts: lastError === null ? 0 : undefined,
  };
}

function viewNotification(delivery: DeliveryView, webhook: Webhook, { coin, wallet }: Owner) {
  const { id, status, error, txHash, simulation, deliveredAt, nextAttemptAt } = delivery;
  return {
    id: idOf("webhook notification", id),
    webhook: idOf("webhook", webhook.id),
    type: webhook.settings.type,
    coin: coin.name,
    wallet: wallet?.id,
    url: delivery.webhookUrl,
    hash: txHash ?? undefined,
    state: status === "delivered" ? "processed" : nextAttemptAt === null ? "failed" : "pending",
    simulation,
    version: 2,
    updatedAt: deliveredAt === null ? undefined : dateOf(deliveredAt),
    response: error === null ? undefined : { error },
  };
}

/** Belfry shows a URL without its user and password. */
function isAt({ url }: Webhook, given: string): boolean {
  const parsed = urlOf(given);
  return (
    url === given ||
    (parsed !== undefined && url === parsed.origin + parsed.pathname + parsed.search)
  );
}

const simulateBody = bodyOf({
  transferId: text(100),
  pendingApprovalId: text(100),
  blockId: text(64)
    .toLowerCase()
    .regex(/^[0-9a-f]{64}$/, "must be a block's hash"),
  webhookId: z.string(),
}).partial();

async function transferEvent({ own, guarded }: Wallet, id: string): Promise<object> {
  const path = `wallets/${encodeURIComponent(guarded.walletId)}/transactions`;
  const transaction = (await own.list<TransactionView>(path, "transactions", { limit: 1000 })).find(
    ({ hash }) => id === hash || id === transferIdOf(guarded.id, hash),
  );
  if (!transaction) throw notFound("transfer");
  const event = `wallet.${transaction.state === "pending" ? "received" : transaction.state}`;
  return { event, data: { txHash: transaction.hash, transaction } };
}

/** The event that a real transfer, approval or block would be reported by now. */
async function eventOf(
  parts: BitgoParts,
  { own, coin, wallet }: Owner,
  { type }: Settings,
  asked: z.infer<typeof simulateBody>,
): Promise<object> {
  const field = !wallet
    ? "blockId"
    : type === "pendingapproval"
      ? "pendingApprovalId"
      : "transferId";
  const id = asked[field];
  if (id === undefined)
    throw invalid(`${field}: is missing, and this webhook is of the type ${type}`);
  if (!wallet) return { event: "block.connected", data: { network: coin.network, hash: id } };
  if (field === "transferId") return transferEvent(wallet, id);
  const [approval] = await findApproval(parts, own, numberOf("pending approval", id));
  const { guardedWalletId, state, change } = approval;
  if ((guardedWalletId ?? wallet.guarded.id) !== wallet.guarded.id)
    throw notFound("pending approval");
  const [event] = Object.entries(APPROVAL_STATES).find(([, one]) => one === state) ?? [];
  return { event, data: { approvalId: approval.id, guardedWalletId, change: change?.kind } };
}

export function addWebhookRoutes(api: Server, parts: BitgoParts): void {
  type Request = FastifyRequest & { params: { coin: string; walletId?: string } };

  async function ownerOf(request: Request): Promise<Owner> {
    const { coin, walletId } = request.params;
    const wallet =
      walletId === undefined
        ? undefined
        : await walletOf(parts, request as Request & { params: { walletId: string } });
    return { own: new OwnApi(request), coin: parts.coins.named(coin), wallet };
  }

  const kinds = [
    {
      kind: "wallet",
      url: "/api/v2/:coin/wallet/:walletId/webhooks",
      params: walletParams as typeof coinParams,
    },
    { kind: "block", url: "/api/v2/:coin/webhooks", params: coinParams },
  ];
  for (const { kind, url, params } of kinds) {
    api.post(
      url,
      allow(WRITE, { tags, summary: `Add a ${kind} webhook`, params, body: addBody }),
      async (request) => {
        const [owner, asked] = [await ownerOf(request), request.body];
        const { own, coin, wallet } = owner;
        const type = typeOf(asked.type, owner);
        const settings = {
          type,
          coin: coin.name,
          network: coin.network,
          guardedWalletId: wallet?.guarded.id ?? null,
        };
        const made = await own.post<WebhookView>("webhooks", {
          url: asked.url,
          description: asked.label,
          events: eventsOf(type, asked),
          confirmations: asked.numConfirmations,
          wallet_address: type === "pendingapproval" ? undefined : wallet?.guarded.walletId,
          format: FORMAT,
          formatSettings: settings,
        });
        return viewWebhook({ ...made, settings }, owner);
      },
    );

    api.get(
      url,
      allow(READ, { tags, summary: `List ${kind} webhooks`, params, querystring: batchQuery }),
      async (request) => {
        const owner = await ownerOf(request);
        const all = await webhooksOf(request, owner);
        const [batch, next] = batchOf(all, request.query, ({ id }) => idOf("webhook", id));
        return { webhooks: batch.map((one) => viewWebhook(one, owner)), ...next };
      },
    );

    api.delete(
      url,
      allow(WRITE, {
        tags,
        summary: `Remove the ${kind} webhooks that match all of the fields given`,
        params,
        body: z
          .object({ type: text(50), url: text(2048), id: text(100) }, expecting("a JSON object"))
          .partial(),
      }),
      async (request) => {
        const [owner, { type, url: at, id }] = [await ownerOf(request), request.body];
        if (id === undefined && at === undefined) throw invalid("url: is missing, and so is id");
        const doomed = (await webhooksOf(request, owner)).filter(
          (one) =>
            (type ?? one.settings.type) === one.settings.type &&
            (id === undefined || id === idOf("webhook", one.id)) &&
            (at === undefined || isAt(one, at)),
        );
        for (const one of doomed) await owner.own.delete(`webhooks/${one.id}`);
        return { removed: doomed.length };
      },
    );

    api.post(
      `${url}/:webhookId/simulate`,
      allow(WRITE, {
        tags,
        summary: `Send a ${kind} webhook a notification now, marked as a simulation`,
        params: params.extend({ webhookId: z.string() }),
        body: simulateBody,
      }),
      async (request) => {
        const [owner, id] = [await ownerOf(request), numberOf("webhook", request.params.webhookId)];
        const webhook = (await webhooksOf(request, owner)).find((one) => one.id === id);
        if (!webhook) throw notFound("webhook");
        const event = await eventOf(parts, owner, webhook.settings, request.body);
        const delivery = await owner.own.post<DeliveryView>(`webhooks/${id}/simulate`, event);
        return { webhookNotifications: [viewNotification(delivery, webhook, owner)] };
      },
    );
  }

  api.get(
    "/api/v2/:coin/webhooks/notifications",
    allow(READ, {
      tags,
      summary: "List what was sent to the block webhooks, the newest first",
      params: coinParams,
      querystring: batchQuery.extend({ limit: numeral(1, 199).default(25) }),
    }),
    async (request) => {
      const [owner, { limit, prevId }] = [await ownerOf(request), request.query];
      const cursor = prevId === undefined ? undefined : numberOf("webhook notification", prevId);
      const sent: [DeliveryView, Webhook][] = [];
      for (const webhook of await webhooksOf(request, owner)) {
        const query = { webhookId: webhook.id, cursor, limit: limit + 1 };
        const { deliveries } = await owner.own.get<{ deliveries: DeliveryView[] }>(
          "deliveries",
          query,
        );
        for (const delivery of deliveries) sent.push([delivery, webhook]);
      }
      const views = sent
        .sort(([a], [b]) => b.id - a.id)
        .map((pair) => viewNotification(...pair, owner));
      const [webhookNotifications, next] = batchOf(views, { limit }, ({ id }) => id);
      return { webhookNotifications, ...next };
    },
  );

  api.post(
    "/api/v2/webhook/secret",
    allow(WRITE, {
      tags,
      summary:
        "Get a new secret that signs all of the enterprise's notifications. Once in 5 minutes",
      body: bodyOf({ enterpriseId: text(100), organizationId: text(100) }).partial(),
    }),
    async (request) => {
      const { organizationId, enterpriseId = organizationId } = request.body;
      const own = await enterpriseApi(request, enterpriseId);
      return own.post<{ secret: string }>("webhooks/shared-secret", { format: FORMAT });
    },
  );

  api.post(
    "/api/v2/webhook/:webhookId/verify",
    allow(READ, {
      tags,
      summary: "Check a notification's `x-signature-sha256`",
      params: z.object({ webhookId: z.string() }),
      body: bodyOf({
        signature: z.string(expecting("a string")),
        notificationPayload: z.string(expecting("the notification's body, as a string")),
      }),
    }),
    async (request) => {
      const { webhookId } = request.params;
      const path = `webhooks/${numberOf("webhook", webhookId)}/verify`;
      const { isValid } = await new OwnApi(request).post<{ isValid: boolean }>(path, request.body);
      return { webhookId, isValid };
    },
  );
}
