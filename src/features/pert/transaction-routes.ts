import { z } from "zod";
import { callerOf, requireFullUnlock } from "../../core/accounts/index.ts";
import { allow } from "../../core/http/access.ts";
import { oneOf, text } from "../../core/http/fields.ts";
import { OwnApi } from "../../core/http/own-api.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Server } from "../../core/http/server.ts";
import { inBatches } from "../../lib/batches.ts";
import { feeAt } from "../../lib/bitcoin/fees.ts";
import type { SpendView } from "../cosigner/index.ts";
import { idField, offsetQuery, optional, pageOf, plainAddress } from "./fields.ts";
import type { Party } from "./parties.ts";
import { ADMIN, type PertParts, READ, SPEND } from "./parts.ts";
import {
  orderOf,
  pay,
  payeeOf,
  paymentBody,
  paymentHeaders,
  quoteBody,
  sourceOf,
} from "./payments.ts";
import { type DatedTransaction, dated, viewTransactions } from "./transaction-views.ts";
import { STATUSES, type Transaction, Transactions } from "./transactions.ts";
import { addressesOf, type Workspace, workspaceOf } from "./vaults.ts";

const tags = ["Pert: transactions"];
const params = z.object({ id: idField });

const moment = z.iso
  .datetime({ offset: true, error: "must be a time such as 2030-01-01T00:00:00Z" })
  .transform(Date.parse);

const listQuery = offsetQuery(15, 100).extend({
  currency_id: optional(idField),
  from: optional(moment),
  to: optional(moment),
  from_address: optional(text(200)),
  to_address: optional(text(200)),
  from_vault_id: optional(idField),
  to_vault_id: optional(idField),
  order_by: optional(oneOf(["created_at", "updated_at"])),
  order_dir: optional(oneOf(["asc", "desc"])),
  status: z.preprocess((given) => [given].flat(), z.array(oneOf(STATUSES))).optional(),
});

function isAt(party: Party, address: string | undefined, vaultId: string | undefined): boolean {
  const hasAddress = !address || plainAddress(address) === party.address;
  return hasAddress && (!vaultId || vaultId === party.vault?.id);
}

function select(all: DatedTransaction[], query: z.infer<typeof listQuery>): DatedTransaction[] {
  const { currency_id, status, from = 0, to = Number.POSITIVE_INFINITY } = query;
  const timeOf = (one: DatedTransaction): number =>
    query.order_by === "updated_at" ? one.updatedAt : one.createdAt;
  const ascending = all
    .filter((one) => !currency_id || one.currency.id === currency_id)
    .filter((one) => !status || status.includes(one.status))
    .filter((one) => timeOf(one) >= from && timeOf(one) <= to)
    .filter((one) => isAt(one.from, query.from_address, query.from_vault_id))
    .filter((one) => isAt(one.to, query.to_address, query.to_vault_id))
    .sort((a, b) => timeOf(a) - timeOf(b) || a.id.localeCompare(b.id));
  return query.order_dir === "asc" ? ascending : ascending.reverse();
}

/** In sat/vB. It is rounded down, so that a payment at this rate stays within this fee. */
function rateOf({ amount, vsize }: { amount: string; vsize: number }): number {
  const hundredths = Math.floor((100 * Number(amount)) / vsize);
  const isOver = feeAt(hundredths / 100, vsize) > BigInt(amount);
  return (isOver ? hundredths - 1 : hundredths) / 100;
}

export function addTransactionRoutes(api: Server, parts: PertParts): void {
  const view = async (workspace: Workspace, transaction: Transaction): Promise<unknown> =>
    (await viewTransactions(parts, workspace, await dated(parts, [transaction])))[0];

  api.post(
    "/api/v1/transaction",
    allow(SPEND, {
      tags,
      summary: "Build a payment. It is pending until `belfry wallet agent`, or its user, signs it",
      headers: paymentHeaders,
      body: paymentBody,
    }),
    async (request) => {
      // The agent counts a payment before it signs, so a locked token could use up its limits.
      requireFullUnlock(callerOf(request), parts.clock.now());
      const workspace = await workspaceOf(parts, request);
      const spend = await pay(parts, workspace, request.body, request.headers);
      const [transaction] = await new Transactions(workspace).ofSpend(spend);
      if (transaction) return view(workspace, transaction);
      // To Belfry, that is all change.
      await workspace.own.post(`spends/${spend.id}/cancel`);
      throw new Refusal(400, "target_address: is the source wallet's own");
    },
  );

  api.post(
    "/api/v1/transactions/fee",
    allow(SPEND, { tags, summary: "What a payment would cost its wallet", body: quoteBody }),
    async (request) => {
      const workspace = await workspaceOf(parts, request);
      const source = sourceOf(workspace, request.body);
      const { guarded, currency } = source;
      const payee =
        (await payeeOf(workspace, source, request.body)) ??
        (await addressesOf(workspace.own, guarded))[0]?.address;
      if (!payee) throw new Refusal(400, "target_address: is missing");
      const { fee } = await workspace.own.post<Pick<SpendView, "fee">>(
        `guarded-wallets/${guarded.id}/fee-quote`,
        orderOf(source, payee, request.body),
      );
      const coin = workspace.currencies.find(({ asset }) => asset === currency.network);
      const base = { amount: fee?.amount ?? "0", name: coin?.symbol };
      return { effective: { base, fee_rate_sat_per_vb: fee ? String(rateOf(fee)) : undefined } };
    },
  );

  api.get(
    "/api/v1/transactions",
    allow(READ, { tags, summary: "List payments, in and out", querystring: listQuery }),
    async (request) => {
      const [workspace, { query }] = [await workspaceOf(parts, request), request];
      const all = await dated(parts, await new Transactions(workspace).all());
      const [shown, page] = pageOf(select(all, query), query);
      const transactions = await viewTransactions(parts, workspace, shown);
      return { transactions, limit: query.limit, ...page };
    },
  );

  api.get(
    "/api/v1/transactions/:id",
    allow(READ, { tags, summary: "Get one", params }),
    async (request) => {
      const workspace = await workspaceOf(parts, request);
      return view(workspace, await new Transactions(workspace).withId(request.params.id));
    },
  );

  api.post(
    "/api/v1/transactions/:id/unfreeze",
    allow(ADMIN, { tags, summary: "Release a payment that screening holds", params }),
    async (request) => {
      const workspace = await workspaceOf(parts, request);
      const read = (): Promise<Transaction> =>
        new Transactions(workspace).withId(request.params.id);
      const { deposit } = await read();
      if (!deposit) throw new Refusal(409, "Only an incoming payment can be held by screening.");
      await workspace.own.post(`deposits/${deposit.id}/release`);
      return view(workspace, await read());
    },
  );

  // Not Pert's. A draft that was built in the dashboard or by BitGo's SDK is not meant to be sent
  // unattended, so the agent asks here which spends are.
  api.get(
    "/api/v1/agent/spends",
    allow(READ, {
      tags,
      summary: "For `belfry wallet agent`: the unsigned spends made here, the oldest first",
    }),
    async (request) => {
      const query = { state: "unsigned", limit: 500 };
      const unsigned = await new OwnApi(request).list<SpendView>("spends", "spends", query);
      const payments = parts.store.db.selectFrom("pert_payments").select("spend_id");
      const rows = await inBatches(
        unsigned.map(({ id }) => id),
        (ids) => payments.where("spend_id", "in", ids).execute(),
      );
      const offered = unsigned.filter(({ id }) => rows.some(({ spend_id }) => spend_id === id));
      return {
        spends: offered.reverse().map(({ id, guardedWalletId }) => ({ id, guardedWalletId })),
      };
    },
  );
}
