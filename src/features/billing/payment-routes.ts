import type { FastifyRequest } from "fastify";
import { z } from "zod";
import { type Account, callerOf, holderOf, planOf, TIER_NAMES } from "../../core/accounts/index.ts";
import type { EvmClient } from "../../core/chain/evm-client.ts";
import type { EvmSource } from "../../core/chain/sources/evm.ts";
import { branchOf } from "../../core/chain/tracker/status.ts";
import { allow } from "../../core/http/access.ts";
import { expecting, oneOf, text } from "../../core/http/fields.ts";
import { pageFields, pageQuery, readPage } from "../../core/http/paging.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Server } from "../../core/http/server.ts";
import { SECOND } from "../../lib/clock.ts";
import { receiptSchema, transactionSchema } from "../../lib/evm/blocks.ts";
import { createPaymentRequest } from "./quotes.ts";
import {
  type Payment,
  type PaymentRequest,
  paymentMismatch,
  paymentsIn,
  timingProblem,
} from "./rules.ts";
import { type Sighting, settle, storeSightings } from "./settlement.ts";
import {
  BILLING_CHAIN,
  type BillingParts,
  type BillingTerms,
  PAID_TIERS,
  PAY,
  READ,
  tags,
} from "./terms.ts";
import {
  offerView,
  type RequestView,
  requestView,
  subscriptionView,
  viewOffer,
  viewRequests,
  viewSubscription,
} from "./views.ts";

export interface MinedTx {
  succeeded: boolean;
  payments: Payment[];
  block: { hash: string; height: number };
  minedAt: number;
  confirmations: number;
}

/** Undefined unless the transaction is in this node's best chain. */
export async function fetchMinedTx(source: EvmSource, hash: string): Promise<MinedTx | undefined> {
  const ask = <T>(schema: z.ZodType<T>, method: string) =>
    source.rpc.call(schema.nullable(), "block", method, hash);
  const receipt = await ask(receiptSchema, "eth_getTransactionReceipt");
  const sent = receipt && (await ask(transactionSchema, "eth_getTransactionByHash"));
  const head = receipt && (await source.head(receipt.blockHash));
  if (!receipt || !sent || !head || (await source.hashAt(head.number, "block")) !== head.hash)
    return undefined;
  const succeeded = receipt.status === 1n;
  return {
    succeeded,
    payments: paymentsIn({ to: sent.to ?? null, value: sent.value, succeeded, logs: receipt.logs }),
    block: { hash: head.hash, height: head.number },
    minedAt: head.timestamp * SECOND,
    confirmations: (await source.tip()).height - head.number + 1,
  };
}

const params = z.object({ id: text(100) });
const paymentStateView = z.object({
  accountId: z.string(),
  paymentRequest: requestView,
  subscription: subscriptionView,
});

const checkoutBody = z.object(
  {
    tier: oneOf(PAID_TIERS),
    asset: oneOf(["usdc", "eth"]).default("usdc"),
    success_url: text(2000)
      .refine(
        (given) => /^https?:\/\//i.test(given) && URL.canParse(given),
        "must be an http(s) URL",
      )
      .nullish(),
  },
  expecting("a JSON object"),
);

const checkoutView = z.object({
  accountId: z.string(),
  mode: z.literal("crypto"),
  sessionId: z.string(),
  url: z.string(),
  tier: z.string(),
  asset: z.string(),
  chainId: z.int(),
  paymentRequest: requestView,
  plan: offerView,
});

const confirmBody = z.object(
  {
    payment_tx_hash: text(100)
      .regex(/^0x[0-9a-f]{64}$/i, "must be 0x and 64 hex digits")
      .toLowerCase(),
  },
  expecting("a JSON object"),
);

/** Runs `question` against the chain that payments are made on. Refuses if billing is off. */
async function withBillingChain<T>(
  { billing, evmClients }: BillingParts,
  question: (evmClient: EvmClient, terms: BillingTerms) => Promise<T>,
): Promise<T> {
  const evmClient = evmClients.find(({ name }) => name === BILLING_CHAIN);
  if (!billing || !evmClient) {
    throw new Refusal(403, "This tower takes no payments. Ask its owner for a plan.", {
      code: "BILLING_OFF",
    });
  }
  return question(evmClient, billing);
}

/** Refuses a transaction that does not pay this request, or has too few confirmations. */
function verifyPayment(
  parts: BillingParts,
  request: PaymentRequest,
  hash: string,
): Promise<Sighting> {
  const refusal = (status: number, problem: string, code: string): Refusal =>
    new Refusal(status, `payment_tx_hash: it ${problem}`, { code });
  return withBillingChain(parts, async (evmClient, { confirmations }) => {
    const mined = await evmClient.ask((source) => fetchMinedTx(source, hash));
    if (!mined) {
      const problem = `is in no block of ${BILLING_CHAIN}. If it was just sent, try again`;
      throw refusal(400, problem, "PAYMENT_NOT_FOUND");
    }
    const { succeeded, payments, block, minedAt } = mined;
    const problem = succeeded
      ? (paymentMismatch(request, payments) ?? timingProblem(request, block.height, minedAt))
      : "reverted";
    if (problem) throw refusal(400, problem, "PAYMENT_WRONG");
    const branch = await branchOf(parts.store.db, BILLING_CHAIN, block.hash);
    const depth = branch === "side" ? 0 : mined.confirmations;
    if (depth < confirmations) {
      const problem = `has ${depth} of ${confirmations} confirmations. It settles by itself`;
      throw refusal(409, problem, "PAYMENT_TOO_SHALLOW");
    }
    return { request_id: request.id, block_hash: block.hash, tx_hash: hash, height: block.height };
  });
}

export function addPaymentRoutes(api: Server, parts: BillingParts): void {
  const { store, clock, audit } = parts;
  const payerOf = (request: FastifyRequest): Promise<Account> =>
    holderOf(store.db, callerOf(request).workspaceId);
  const requestsOf = ({ id }: Account) =>
    store.db.selectFrom("payment_requests").selectAll().where("account_id", "=", id);
  const view = async (request: PaymentRequest): Promise<RequestView> =>
    (await viewRequests(store.db, [request], clock.now()))[0] as RequestView;

  async function find(
    request: FastifyRequest & { params: { id: string } },
  ): Promise<PaymentRequest> {
    const found = await requestsOf(await payerOf(request))
      .where("uid", "=", request.params.id)
      .executeTakeFirst();
    if (found) return found;
    throw new Refusal(404, "Payment request not found");
  }

  async function stateOf(
    request: Parameters<typeof find>[0],
  ): Promise<z.infer<typeof paymentStateView>> {
    const paymentRequest = await view(await find(request));
    const account = await payerOf(request);
    return {
      accountId: account.public_id,
      paymentRequest,
      subscription: viewSubscription(planOf(account, clock.now())),
    };
  }

  api.post(
    "/api/billing/checkout",
    allow(PAY, {
      tags,
      summary: "Get a quote for 30 days of a plan, to be paid within 30 minutes",
      body: checkoutBody,
      response: { 201: checkoutView },
    }),
    async (request, reply) => {
      const { tier, asset, success_url } = request.body;
      const account = await payerOf(request);
      const made = await withBillingChain(parts, async (evmClient, terms) => {
        if (account.tier && TIER_NAMES.indexOf(account.tier) >= TIER_NAMES.indexOf(tier)) {
          throw new Refusal(409, `tier: this account has ${account.tier} without paying`);
        }
        const chainId = await evmClient.chainId();
        const { height } = await evmClient.ask((source) => source.tip());
        return store.write(async (tx) => {
          const order = { account, tier, asset, chainId, height };
          const quoted = await createPaymentRequest(tx, terms, order, clock.now());
          const details = { paymentRequestId: quoted.uid, tier, asset };
          await audit.record(tx, callerOf(request), "payment.requested", details);
          return quoted;
        });
      });
      const url = new URL(success_url ?? `${parts.publicUrl()}/#plan`);
      for (const [name, value] of Object.entries({ payment_request: made.uid, tier, asset }))
        url.searchParams.set(name, value);
      return reply.code(201).send({
        accountId: account.public_id,
        mode: "crypto",
        sessionId: made.uid,
        url: url.href,
        tier,
        asset,
        chainId: made.chain_id,
        paymentRequest: await view(made),
        plan: viewOffer(tier, made.price_cents),
      });
    },
  );

  api.get(
    "/api/billing/payment-request/:id",
    allow(READ, {
      tags,
      summary: "Get a payment request",
      params,
      response: { 200: paymentStateView },
    }),
    stateOf,
  );

  api.post(
    "/api/billing/payment-request/:id/confirm",
    allow(PAY, {
      tags,
      summary: "Name the transaction that paid a request",
      params,
      body: confirmBody,
      response: { 201: paymentStateView },
    }),
    async (request, reply) => {
      const hash = request.body.payment_tx_hash;
      const asked = await find(request);
      if (asked.tx_hash === null) {
        const sighting = await verifyPayment(parts, asked, hash);
        await store.write(async (tx) => {
          await storeSightings(tx, [sighting]);
          await settle(tx, parts, sighting, callerOf(request).actor);
        });
      }
      const state = await stateOf(request);
      const { txHash } = state.paymentRequest;
      if (txHash === hash) return reply.code(201).send(state);
      const problem = txHash
        ? "another transaction has paid this request"
        : "it has paid another request";
      throw new Refusal(409, `payment_tx_hash: ${problem}`, { code: "PAYMENT_USED" });
    },
  );

  api.get(
    "/api/billing/payments",
    allow(READ, {
      tags,
      summary: "List payment requests, the newest first",
      querystring: pageQuery(20, 200),
      response: {
        200: z.object({
          accountId: z.string(),
          payments: z.array(requestView),
          subscription: subscriptionView,
          ...pageFields,
        }),
      },
    }),
    async (request) => {
      const [account, now] = [await payerOf(request), clock.now()];
      const [rows, page] = await readPage(requestsOf(account), request.query);
      const subscription = viewSubscription(planOf(account, now));
      return {
        accountId: account.public_id,
        payments: await viewRequests(store.db, rows, now),
        subscription,
        ...page,
      };
    },
  );
}
