import type { FastifyRequest } from "fastify";
import { z } from "zod";
import { announce, callerOf } from "../../../core/accounts/index.ts";
import { allow } from "../../../core/http/access.ts";
import { bodyOf, idParams, labelField, oneOf, text, time } from "../../../core/http/fields.ts";
import { idempotencyHeaders, Once } from "../../../core/http/idempotency.ts";
import { pageFields, pageOf, pageQuery, readPage } from "../../../core/http/paging.ts";
import { Refusal } from "../../../core/http/refusal.ts";
import type { Server } from "../../../core/http/server.ts";
import { ADDRESS_TYPES, typeOf } from "../../../lib/bitcoin/chain-codes.ts";
import { issueAddress } from "../bitcoin/addresses.ts";
import { tokenOf } from "../effects.ts";
import { foundWallet, requireFreeName } from "../founding.ts";
import { type Guarded, guardedById, guardedWallets, nameOf, ownWallet } from "../guarded.ts";
import { foundingBody, nameField } from "../orders.ts";
import { ADMIN, type CosignerParts, inTurn, KEEP, READ } from "../parts.ts";
import { sheetOf, sheetSchema } from "../sheet.ts";
import { assetView } from "./views.ts";
import {
  balanceView,
  type GuardedView,
  guardedView,
  totalsOf,
  viewGuarded,
} from "./wallet-view.ts";

const tags = ["Guarded wallets"];

const addressView = z.object({
  address: z.string(),
  type: z.enum([...ADDRESS_TYPES, "safe"]),
  chain: z.int().nullable().describe("BitGo's chain code"),
  index: z.int().nullable(),
  label: z.string().nullable(),
  createdAt: time,
});
export type AddressView = z.infer<typeof addressView>;

function viewAddress(row: {
  address: string;
  chain: number;
  position: number;
  label: string | null;
  created_at: number;
}): AddressView {
  const { address, chain, position: index, label, created_at: createdAt } = row;
  return { address, type: typeOf(chain), chain, index, label, createdAt };
}

function safeAddress({ handle, ready, created_at }: Guarded): AddressView {
  if (!ready)
    throw new Refusal(
      409,
      "This wallet's Safe has not been deployed yet. Its gas station pays for that.",
    );
  return {
    address: handle,
    type: "safe",
    chain: null,
    index: null,
    label: null,
    createdAt: created_at,
  };
}

export function addWalletRoutes(api: Server, parts: CosignerParts): void {
  const { store, secret, rails } = parts;
  const reader = { db: store.db, secret };
  const walletOf = (request: FastifyRequest & { params: { id: number } }): Promise<Guarded> =>
    ownWallet(reader, callerOf(request), request.params.id);

  api.post(
    "/api/guarded-wallets",
    allow(ADMIN, {
      tags,
      summary: "Make a 2-of-3 wallet of your key, a backup key and a new key of Belfry's",
      headers: idempotencyHeaders,
      body: foundingBody,
      response: { 201: guardedView },
    }),
    async (request, reply) => {
      const caller = callerOf(request);
      const id = await foundWallet(
        parts,
        caller,
        request.body,
        new Once(secret, caller.workspaceId, request),
      );
      return reply.code(201).send(await viewGuarded(parts, await guardedById(reader, id)));
    },
  );

  api.get(
    "/api/guarded-wallets",
    allow(READ, {
      tags,
      summary: "List guarded wallets, or find them by name or group, with totals by asset",
      querystring: pageQuery(200, 200).extend({
        name: text(100).optional(),
        group: text(100).optional(),
      }),
      response: {
        200: z.object({
          wallets: z.array(guardedView),
          totals: z.array(balanceView).describe("Of all that match, on every page"),
          totalsComplete: z.boolean().describe("False if a wallet's balances are not known"),
          ...pageFields,
        }),
      },
    }),
    async (request) => {
      const { name, group, cursor } = request.query;
      const fits = (wanted: string | undefined, actual: string | null): boolean =>
        wanted === undefined || wanted.toLowerCase() === actual?.toLowerCase();
      const views: GuardedView[] = [];
      for (const wallet of await guardedWallets(reader, {
        workspace_id: callerOf(request).workspaceId,
      })) {
        if (fits(name, wallet.name) && fits(group, wallet.group_name))
          views.push(await viewGuarded(parts, wallet));
      }
      const [wallets, page] = pageOf(
        views.filter(({ id }) => id < cursor),
        request.query,
      );
      return {
        wallets,
        totals: totalsOf(views),
        totalsComplete: views.every(({ balances }) => balances),
        ...page,
      };
    },
  );

  api.get(
    "/api/guarded-wallets/:id",
    allow(READ, {
      tags,
      summary: "Get a guarded wallet, with its balances",
      params: idParams,
      response: { 200: guardedView },
    }),
    async (request) => viewGuarded(parts, await walletOf(request)),
  );

  api.patch(
    "/api/guarded-wallets/:id",
    allow(ADMIN, {
      tags,
      summary: "Rename a wallet, or change its group. No rule depends on either",
      params: idParams,
      body: bodyOf({ name: nameField.optional(), group: nameField.nullish() }),
      response: { 200: guardedView },
    }),
    async (request) => {
      const caller = callerOf(request);
      await inTurn(parts, async (tx) => {
        const wallet = await ownWallet({ db: tx.db, secret }, caller, request.params.id);
        const { name = wallet.name, group = wallet.group_name } = request.body;
        await requireFreeName(tx.db, caller.workspaceId, name, wallet.id);
        await tx.db
          .updateTable("guarded_wallets")
          .set({ name, group_name: group })
          .where("id", "=", wallet.id)
          .execute();
        await tx.db
          .updateTable("wallets")
          .set({ label: name })
          .where("id", "=", wallet.wallet_id)
          .execute();
        const title = `Wallet ${nameOf(wallet)} is now ${nameOf({ name })}${group ? `, in the group ${nameOf({ name: group })}` : ""}`;
        const data = { guardedWalletId: wallet.id, name, group };
        await announce(tx, parts, caller, {
          type: "guard.renamed",
          network: wallet.network,
          title,
          data,
        });
      });
      return viewGuarded(parts, await walletOf(request));
    },
  );

  api.get(
    "/api/guarded-wallets/:id/recovery-sheet",
    allow(READ, {
      tags,
      summary: "What it takes, beside your two keys, to spend without the tower",
      params: idParams,
      response: { 200: sheetSchema },
    }),
    async (request) => sheetOf(await walletOf(request)),
  );

  api.post(
    "/api/guarded-wallets/:id/addresses",
    allow(KEEP, {
      tags,
      summary: "Get a new receiving address. A Safe has only its one",
      params: idParams,
      body: bodyOf({
        type: oneOf(ADDRESS_TYPES).optional().describe("By default p2wsh"),
        label: labelField,
      }),
      response: { 201: addressView },
    }),
    async (request, reply) => {
      const [wallet, { type = "p2wsh", label = null }] = [await walletOf(request), request.body];
      if (wallet.terms.kind === "safe") return reply.code(201).send(safeAddress(wallet));
      return reply
        .code(201)
        .send(viewAddress(await issueAddress(parts, callerOf(request), wallet, type, label)));
    },
  );

  api.get(
    "/api/guarded-wallets/:id/addresses",
    allow(READ, {
      tags,
      summary: "List the addresses that were handed out, the newest first",
      params: idParams,
      querystring: pageQuery(100, 500),
      response: { 200: z.object({ addresses: z.array(addressView), ...pageFields }) },
    }),
    async (request) => {
      const wallet = await walletOf(request);
      if (wallet.terms.kind === "safe") {
        return {
          addresses: wallet.ready ? [safeAddress(wallet)] : [],
          count: wallet.ready,
          nextCursor: null,
        };
      }
      const all = store.db
        .selectFrom("guarded_addresses")
        .selectAll()
        .where("guarded_id", "=", wallet.id);
      const [rows, page] = await readPage(all, request.query);
      return { addresses: rows.map(viewAddress), ...page };
    },
  );

  api.get(
    "/api/assets",
    allow(READ, {
      tags,
      summary:
        "List each network's coin, and the tokens that this workspace's wallets and rules involve",
      response: {
        200: z.object({
          assets: z.array(
            assetView.extend({ network: z.string(), tokenAddress: z.string().nullable() }),
          ),
        }),
      },
    }),
    async (request) => {
      const { workspaceId } = callerOf(request);
      const lists = [...rails].map(async ([network, rail]) =>
        (await rail.assets(workspaceId)).map((asset) => ({
          ...asset,
          network,
          tokenAddress: tokenOf(asset) ?? null,
        })),
      );
      return { assets: (await Promise.all(lists)).flat() };
    },
  );
}
