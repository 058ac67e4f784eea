import type { FastifyReply, FastifyRequest } from "fastify";
import { z } from "zod";
import { callerOf } from "../../../core/accounts/index.ts";
import { allow } from "../../../core/http/access.ts";
import { bodyOf, idParams, numeral, oneOf, text, truth } from "../../../core/http/fields.ts";
import { idempotencyHeaders as headers, Once } from "../../../core/http/idempotency.ts";
import { pageFields, pageQuery, readPage } from "../../../core/http/paging.ts";
import { Refusal } from "../../../core/http/refusal.ts";
import type { Server } from "../../../core/http/server.ts";
import { draftOf, openSpend } from "../drafting.ts";
import { askRuleWebhooks, evaluate } from "../evaluation.ts";
import { guardedById, ownWallet, requireOwned } from "../guarded-wallets.ts";
import {
  consolidationBody,
  cpfpBody,
  feeRate,
  LARGEST_PSBT,
  paymentBody,
  type SpendOrder,
  speedUpBody,
} from "../orders.ts";
import { type CosignerParts, READ, SPEND, writeLocked } from "../parts.ts";
import { cancelInTower, LONGEST_REASON } from "../release.ts";
import { verdictView } from "../rules.ts";
import { submit } from "../signing.ts";
import { findSpend, type Spend, spendById } from "../spends.ts";
import { SPEND_STATES } from "../tables.ts";
import { signatureBody, signatureIn, takingFiles } from "./signature-body.ts";
import { effectsView, type SpendView, spendView, viewEffects, viewSpend } from "./views.ts";

const tags = ["Spends"];
const LARGE_BODY = { bodyLimit: LARGEST_PSBT };
/** Cancelling stops a thief's spend, so it must work even when the quota is used up. */
const VITAL = { ...SPEND, vital: true };

const dryRunView = effectsView.extend({ verdict: verdictView });
export type DryRun = z.infer<typeof dryRunView>;

type ById = FastifyRequest & { params: { id: number } };

export function addSpendRoutes(api: Server, parts: CosignerParts): void {
  const { store, secret, signers } = parts;
  const reader = { db: store.db, secret };
  const onceOf = (request: ById): Once => new Once(secret, callerOf(request).workspaceId, request);
  const walletOf = (request: ById) => ownWallet(reader, callerOf(request), request.params.id);
  const spendOf = async (request: ById): Promise<Spend> =>
    requireOwned(callerOf(request), "spend", await findSpend(store.db, request.params.id));

  async function show(id: number): Promise<SpendView> {
    const spend = await spendById(store.db, id);
    const signer = spend.state === "unsigned" ? signers.get(spend.network) : undefined;
    const request = await signer?.signingRequest(
      await guardedById(reader, spend.guarded_id),
      spend,
    );
    return { ...(await viewSpend(store.db, spend)), ...request };
  }

  async function open(
    request: ById,
    reply: Pick<FastifyReply, "statusCode">,
    order: SpendOrder,
  ): Promise<SpendView> {
    const wallet = await ("replaces" in order
      ? guardedById(reader, order.replaces.guarded_id)
      : walletOf(request));
    const view = await show(
      await openSpend(parts, callerOf(request), wallet, order, onceOf(request)),
    );
    reply.statusCode = 201;
    return view;
  }

  const building = <Body extends z.ZodType>(summary: string, body: Body) =>
    allow(SPEND, { tags, summary, params: idParams, headers, body, response: { 201: spendView } });

  api.post(
    "/api/guarded-wallets/:id/fee-quote",
    allow(SPEND, {
      tags,
      summary: "What a payment would cost. Nothing is set aside",
      params: idParams,
      body: paymentBody,
      response: { 200: effectsView },
    }),
    async (request) => {
      const draft = await draftOf(parts, await walletOf(request), {
        kind: "payment",
        ...request.body,
      });
      return viewEffects(draft.effects);
    },
  );

  api.post(
    "/api/guarded-wallets/:id/dry-run",
    allow(SPEND, {
      tags,
      summary: "What each rule would say of a payment now, and why. Nothing is set aside",
      params: idParams,
      body: paymentBody,
      response: { 200: dryRunView },
    }),
    async (request) => {
      const wallet = await walletOf(request);
      const { digest, effects } = await draftOf(parts, wallet, {
        kind: "payment",
        ...request.body,
      });
      const requesterId = callerOf(request).account.id;
      const facts = { wallet, digest, effects, requesterId, spendId: undefined, rootId: undefined };
      const verdict = await evaluate(store.db, parts, facts, await askRuleWebhooks(parts, facts));
      if (!verdict) throw new Refusal(409, "The rules changed meanwhile. Try again.");
      return { ...viewEffects(effects), verdict };
    },
  );

  api.post(
    "/api/guarded-wallets/:id/spends",
    {
      ...building(
        "Build a payment for you to sign, and set its coins aside for an hour",
        paymentBody,
      ),
      ...LARGE_BODY,
    },
    (request, reply) => open(request, reply, { kind: "payment", ...request.body }),
  );

  api.post(
    "/api/guarded-wallets/:id/consolidate",
    building("Build a spend that merges small coins, or splits large ones", consolidationBody),
    (request, reply) => open(request, reply, { kind: "consolidation", ...request.body }),
  );

  api.post(
    "/api/guarded-wallets/:id/cpfp",
    building(
      "Build a child that pays for an unconfirmed transaction, yours or a payer's",
      cpfpBody,
    ),
    (request, reply) => open(request, reply, { kind: "child", ...request.body }),
  );

  api.post(
    "/api/spends/:id/speed-up",
    building("Build a replacement that pays a higher fee (RBF)", speedUpBody),
    async (request, reply) =>
      open(request, reply, { kind: "speed_up", replaces: await spendOf(request), ...request.body }),
  );

  api.post(
    "/api/spends/:id/cancel",
    allow(VITAL, {
      tags,
      summary:
        "Drop a spend whose signature has not left the tower (200), or build a replacement that pays nobody (201)",
      params: idParams,
      headers,
      body: bodyOf({
        feeRate,
        onlyUnsigned: truth
          .optional()
          .describe("Leave the spend as it is if someone has signed it"),
        reason: text(LONGEST_REASON).optional().describe("Shown in a dropped spend's `error`"),
      }),
      response: { 200: spendView, 201: spendView },
    }),
    async (request, reply) => {
      const [caller, { id }] = [callerOf(request), await spendOf(request)];
      await onceOf(request).earlier(store.db);
      const { onlyUnsigned, reason, ...order } = request.body;
      const spend = await writeLocked(parts, async (tx) => {
        const current = await spendById(tx.db, id);
        if (current.state === "unsigned" || !onlyUnsigned)
          await cancelInTower(tx, parts, caller, current, reason);
        return spendById(tx.db, id);
      });
      if (spend.signed === null || onlyUnsigned) return show(id);
      return open(request, reply, { kind: "cancellation", replaces: spend, ...order });
    },
  );

  takingFiles(api, (signing) => {
    signing.post(
      "/api/spends/:id/sign",
      {
        ...LARGE_BODY,
        ...allow(SPEND, {
          tags,
          summary: "Hand in your signature. Belfry co-signs (200), waits (202) or denies (403)",
          params: idParams,
          headers,
          body: signatureBody,
          response: { 200: spendView, 202: spendView },
        }),
      },
      async (request, reply) => {
        const spend = await spendOf(request);
        await submit(parts, callerOf(request), spend, signatureIn(request.body), onceOf(request));
        const view = await show(spend.id);
        if (view.state === "waiting" || view.signedAt !== null)
          return reply.code(view.signedAt === null ? 202 : 200).send(view);
        const denied = view.state === "denied";
        const particulars = { code: denied ? "DENIED" : "SPEND_CLOSED", fields: { spend: view } };
        throw new Refusal(
          denied ? 403 : 409,
          `Spend ${view.id} is ${view.state}. ${view.error}`,
          particulars,
        );
      },
    );
  });

  api.get(
    "/api/spends",
    allow(READ, {
      tags,
      summary: "List spends, the newest first",
      querystring: pageQuery(50, 500).extend({
        guardedWalletId: numeral(0).optional(),
        state: oneOf(SPEND_STATES).optional(),
      }),
      response: { 200: z.object({ spends: z.array(spendView), ...pageFields }) },
    }),
    async (request) => {
      const { guardedWalletId: guarded_id, state } = request.query;
      const which = { workspace_id: callerOf(request).workspaceId, guarded_id, state };
      const [rows, page] = await readPage(
        store.db
          .selectFrom("spends")
          .selectAll()
          .where((eb) => eb.and(which)),
        request.query,
      );
      return {
        spends: await Promise.all(rows.map((spend) => viewSpend(store.db, spend))),
        ...page,
      };
    },
  );

  api.get(
    "/api/spends/:id",
    allow(READ, {
      tags,
      summary: "Get a spend, and while it is unsigned, what to sign",
      params: idParams,
      response: { 200: spendView },
    }),
    async (request) => show((await spendOf(request)).id),
  );
}
