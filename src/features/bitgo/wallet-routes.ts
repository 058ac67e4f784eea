import type { FastifyRequest } from "fastify";
import { z } from "zod";
import { callerOf } from "../../core/accounts/index.ts";
import { allow } from "../../core/http/access.ts";
import { text } from "../../core/http/fields.ts";
import type { Server } from "../../core/http/server.ts";
import { groupBy } from "../../lib/batches.ts";
import { findAddress } from "./address-routes.ts";
import { enterpriseApi } from "./enterprise-lookup.ts";
import { invalid, notFound } from "./errors.ts";
import { batchOf, batchQuery, coinParams, several, walletParams } from "./fields.ts";
import { idOf } from "./ids.ts";
import { walletRecordOf } from "./keys.ts";
import { addWallet, newWalletBody } from "./new-wallet.ts";
import { ADMIN, type BitgoParts, MANAGE, READ } from "./parts.ts";
import { type Wallet, walletNamed, walletOf, walletsOf } from "./wallet-lookup.ts";
import { balancesOf, freezeOf, typeOfWallet, viewWallet } from "./wallets.ts";

const tags = ["BitGo: wallets"];

const filterQuery = z.object({
  coin: several(z.string()),
  id: several(z.string()),
  enterprise: several(z.string()),
  type: several(z.string()),
  deleted: several(z.string()),
  labelContains: z.string().optional(),
  searchLabel: z.string().optional(),
});
type Filter = z.infer<typeof filterQuery>;
const listQuery = filterQuery.extend(batchQuery.shape);

/** What else an update may name, and where Belfry has it. */
const UPDATED_ELSEWHERE = {
  approvalsRequired: "each policy rule says how many approvals it needs",
  buildDefaults: "Belfry stores none. Give feeRate with each payment",
  customChangeKeySignatures: "change always goes to the wallet's own keys",
  disableTransactionNotifications: "each of Belfry's channels says which events it gets",
};

export function addWalletRoutes(api: Server, parts: BitgoParts): void {
  const { store, coins } = parts;
  const show = (request: FastifyRequest, wallet: Wallet): Promise<object> =>
    viewWallet(parts, callerOf(request), wallet);

  async function walletsThatFit(request: FastifyRequest, filter: Filter): Promise<Wallet[]> {
    const fits = (wanted: string[] | undefined, actual: string): boolean =>
      wanted?.includes(actual) ?? true;
    const enterprise = idOf("enterprise", callerOf(request).workspaceId);
    if (!fits(filter.enterprise, enterprise) || !fits(filter.deleted, "false")) return [];
    const words = (filter.labelContains ?? filter.searchLabel ?? "").toLowerCase();
    const found: Wallet[] = [];
    for (const wallet of await walletsOf(parts, request)) {
      const { id, coin, guarded } = wallet;
      if (!fits(filter.coin, coin.name) || !fits(filter.id, id)) continue;
      const type = typeOfWallet(await walletRecordOf(store.db, guarded));
      if (fits(filter.type, type) && guarded.name.toLowerCase().includes(words)) found.push(wallet);
    }
    return found;
  }

  async function list(request: FastifyRequest, query: z.infer<typeof listQuery>): Promise<object> {
    const [batch, next] = batchOf(await walletsThatFit(request, query), query, ({ id }) => id);
    const wallets: object[] = [];
    for (const wallet of batch) wallets.push(await show(request, wallet));
    return { wallets, count: wallets.length, ...next };
  }

  for (const path of ["wallet/add", "wallet"]) {
    api.post(
      `/api/v2/:coin/${path}`,
      allow(ADMIN, {
        tags,
        summary: "Make a guarded wallet from three keys",
        params: coinParams,
        body: newWalletBody,
      }),
      async (request) => {
        const [caller, coin] = [callerOf(request), coins.named(request.params.coin)];
        const own = await enterpriseApi(request, request.body.enterprise);
        const id = await addWallet(parts, { caller, coin, own }, request.body);
        return show(request, await walletNamed(parts, request, { walletId: idOf("wallet", id) }));
      },
    );
  }

  api.get(
    "/api/v2/wallets",
    allow(READ, { tags, summary: "List the wallets of every coin", querystring: listQuery }),
    (request) => list(request, request.query),
  );

  api.get(
    "/api/v2/:coin/wallet",
    allow(READ, {
      tags,
      summary: "List a coin's wallets",
      params: coinParams,
      querystring: listQuery,
    }),
    async (request) => {
      const coin = coins.named(request.params.coin).name;
      return { coin, ...(await list(request, { ...request.query, coin: [coin] })) };
    },
  );

  api.get(
    "/api/v2/wallet/balances",
    allow(READ, {
      tags,
      summary: "The wallets' balances, summed by coin",
      querystring: filterQuery,
    }),
    async (request) => {
      const byCoin = groupBy(await walletsThatFit(request, request.query), ({ coin }) => coin.name);
      return { balances: [...byCoin].map(([coin, wallets]) => ({ coin, ...balancesOf(wallets) })) };
    },
  );

  api.get(
    "/api/v2/:coin/wallet/balances",
    allow(READ, { tags, summary: "The sum of a coin's balances", params: coinParams }),
    async (request) => {
      const coin = coins.named(request.params.coin).name;
      return { coin, ...balancesOf(await walletsThatFit(request, { coin: [coin] })) };
    },
  );

  api.get(
    "/api/v2/:coin/wallet/address/:address",
    allow(READ, {
      tags,
      summary: "Get the wallet that has an address",
      params: coinParams.extend({ address: z.string() }),
    }),
    async (request) => {
      const coin = coins.named(request.params.coin);
      const address = await coin.fromClient(request.params.address);
      for (const wallet of await walletsOf(parts, request, { balances: false })) {
        if (wallet.coin === coin && (await findAddress(wallet, address)))
          return show(request, await walletNamed(parts, request, { walletId: wallet.id }));
      }
      throw notFound("wallet");
    },
  );

  api.get(
    "/api/v2/:coin/wallet/:walletId",
    allow(READ, { tags, summary: "Get a wallet", params: walletParams }),
    async (request) => show(request, await walletOf(parts, request)),
  );

  api.put(
    "/api/v2/:coin/wallet/:walletId",
    allow(ADMIN, {
      tags,
      summary: "Change a wallet's label",
      params: walletParams,
      body: z.looseObject({ label: text(100).optional() }),
    }),
    async (request) => {
      const [{ own, guarded }, { body }] = [await walletOf(parts, request), request];
      const refused = Object.entries(UPDATED_ELSEWHERE).find(([field]) => body[field]);
      if (refused) throw invalid(refused.join(": "));
      if (body.label) await own.patch(`guarded-wallets/${guarded.id}`, { name: body.label });
      return show(request, await walletOf(parts, request));
    },
  );

  api.post(
    "/api/v2/:coin/wallet/:walletId/freeze",
    allow(
      { ...MANAGE, vital: true },
      {
        tags,
        summary:
          "Freeze a wallet. Whatever the duration, that lasts until it is unfrozen in Belfry",
        params: walletParams,
      },
    ),
    async (request) => {
      const { own, guarded } = await walletOf(parts, request);
      await own.post(`guarded-wallets/${guarded.id}/freeze`);
      return (await freezeOf(await walletOf(parts, request))) ?? {};
    },
  );
}
