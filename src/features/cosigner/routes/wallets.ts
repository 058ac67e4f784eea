import type { FastifyRequest } from "fastify";
import { z } from "zod";
import { announce, callerOf } from "../../../core/accounts/index.ts";
import { allow } from "../../../core/http/access.ts";
import { bodyOf, idParams, oneOf, text, time } from "../../../core/http/fields.ts";
import { idempotencyHeaders, Once } from "../../../core/http/idempotency.ts";
import { pageFields, pageOf, pageQuery } from "../../../core/http/paging.ts";
import { Refusal } from "../../../core/http/refusal.ts";
import type { Server } from "../../../core/http/server.ts";
import { smaller, sum } from "../../../lib/amounts.ts";
import { groupBy } from "../../../lib/batches.ts";
import { LAYOUTS } from "../../../lib/bitcoin/chain-codes.ts";
import { Unanswered } from "../../../lib/errors.ts";
import { relabel } from "../../wallets/index.ts";
import { makeSpareKey } from "../bitcoin/spare-keys.ts";
import type { Balance } from "../chain-signer.ts";
import { assetSchema, tokenOf } from "../effects.ts";
import {
  createWallet,
  type GuardedWallet,
  guardedById,
  guardedWallets,
  layoutOf,
  ownWallet,
  quotedName,
  requireFreeName,
} from "../guarded-wallets.ts";
import { isKeyProven } from "../key-proof.ts";
import { nameField, newWalletBody } from "../orders.ts";
import { ADMIN, type CosignerParts, READ, requireAllowed, writeLocked } from "../parts.ts";
import { settingsOf } from "../policy.ts";
import { sheetOf, sheetSchema } from "../recovery-sheet.ts";
import { EXPORT_FORMATS, exportOf, whyNoExport } from "../wallet-export.ts";
import { bitcoinSignerOf } from "./bitcoin-wallet.ts";

const PARTS = ["total", "available", "pending", "frozen", "confirmed"] as const;

export const balanceView = z.object({
  asset: assetSchema,
  total: z.string().describe("The sum of `available`, `pending` and `frozen`"),
  available: z.string(),
  pending: z.string().describe("Unconfirmed, or set aside for a spend"),
  frozen: z.string().describe("Held by screening, or by a freeze"),
  confirmed: z.string().optional().describe("On Bitcoin: the part of `total` that is in a block"),
});
export type GuardedBalance = z.infer<typeof balanceView>;

export const guardedView = z.object({
  id: z.int(),
  name: z.string(),
  group: z.string().nullable(),
  network: z.string(),
  kind: z.enum(["bitcoin", "safe"]),
  layout: z.enum(LAYOUTS).nullable().describe("Null for a Safe"),
  isKeyProven: z.boolean().describe("Whether the user's key has signed a spend or a test"),
  state: z.enum(["deploying", "ready", "frozen"]),
  walletId: z.string().describe("Its history and alerts are under `/api/wallets/{walletId}`"),
  address: z.string().nullable().describe("A Safe's, once it is deployed"),
  keys: z.object({ user: z.string(), backup: z.string(), belfry: z.string() }),
  frozenAt: time.nullable().describe("Of a freeze of this wallet alone"),
  balances: z.array(balanceView).nullable(),
  problem: z.string().nullable().describe("Why its balances are not known"),
  createdAt: time,
});
export type GuardedView = z.infer<typeof guardedView>;

function viewBalance(
  { asset, total, confirmed, ...tied }: Balance,
  stopped: boolean,
): GuardedBalance {
  // A rebasing token can shrink to less than what is frozen or reserved.
  const held = smaller(tied.frozen, total);
  const pending = smaller(tied.pending, total - held);
  const available = stopped ? 0n : total - held - pending;
  const frozen = total - pending - available;
  return {
    asset,
    total: `${total}`,
    available: `${available}`,
    pending: `${pending}`,
    frozen: `${frozen}`,
    confirmed: confirmed?.toString(),
  };
}

export async function viewGuarded(
  parts: CosignerParts,
  wallet: GuardedWallet,
  withBalances = true,
): Promise<GuardedView> {
  const { id, name, network, terms, handle, ready } = wallet;
  const stopped =
    (wallet.frozen_at ?? (await settingsOf(parts.store.db, wallet.workspace_id)).frozenAt) !== null;
  const found = await (withBalances
    ? parts.signers.get(network)?.balances(wallet)
    : Promise.resolve("They were not asked for.")
  )?.catch((error: unknown) =>
    error instanceof Unanswered ? error.message : Promise.reject(error),
  );
  return {
    ...{ id, name, network, kind: terms.kind, keys: terms.keys },
    group: wallet.group_name,
    layout: layoutOf(wallet) ?? null,
    isKeyProven: await isKeyProven(parts.store.db, wallet),
    state: stopped ? "frozen" : ready ? "ready" : "deploying",
    walletId: handle,
    address: terms.kind === "safe" && ready ? terms.address : null,
    frozenAt: wallet.frozen_at,
    balances: Array.isArray(found) ? found.map((balance) => viewBalance(balance, stopped)) : null,
    problem: Array.isArray(found) ? null : (found ?? `The network ${network} is off.`),
    createdAt: wallet.created_at,
  };
}

export function totalsOf(wallets: GuardedView[]): GuardedBalance[] {
  const byAsset = groupBy(
    wallets.flatMap(({ balances }) => balances ?? []),
    ({ asset }) => asset.id,
  );
  return [...byAsset.values()].map((balances) => {
    const first = balances[0] as GuardedBalance;
    const sums = PARTS.filter((part) => first[part] !== undefined).map((part) => [
      part,
      String(sum(balances.map((one) => BigInt(one[part] ?? 0)))),
    ]);
    return { ...first, ...Object.fromEntries(sums) };
  });
}

const tags = ["Guarded wallets"];

const spareKeyView = z.object({ address: z.string(), createdAt: time });
export type SpareKeyView = z.infer<typeof spareKeyView>;

export function addWalletRoutes(api: Server, parts: CosignerParts): void {
  const { store, secret, signers } = parts;
  const reader = { db: store.db, secret };
  const walletOf = (request: FastifyRequest & { params: { id: number } }): Promise<GuardedWallet> =>
    ownWallet(reader, callerOf(request), request.params.id);

  api.post(
    "/api/guarded-wallets",
    allow(ADMIN, {
      tags,
      summary: "Make a 2-of-3 wallet of your key, a backup key and a new key of Belfry's",
      headers: idempotencyHeaders,
      body: newWalletBody,
      response: { 201: guardedView },
    }),
    async (request, reply) => {
      const caller = callerOf(request);
      const id = await createWallet(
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
        balances: oneOf(["true", "false"]).optional().describe("Without them it is far quicker"),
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
          views.push(await viewGuarded(parts, wallet, request.query.balances !== "false"));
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
      await writeLocked(parts, async (tx) => {
        const wallet = await ownWallet({ db: tx.db, secret }, caller, request.params.id);
        const { name = wallet.name, group = wallet.group_name } = request.body;
        await requireFreeName(tx.db, caller.workspaceId, name, wallet.id);
        await tx.db
          .updateTable("guarded_wallets")
          .set({ name, group_name: group })
          .where("id", "=", wallet.id)
          .execute();
        await relabel(tx, wallet.wallet_id, name);
        const title = `Wallet ${quotedName(wallet)} is now ${quotedName({ name })}${group ? `, in the group ${quotedName({ name: group })}` : ""}`;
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

  api.get(
    "/api/guarded-wallets/:id/export",
    allow(READ, {
      tags,
      summary: "A standard wallet as a file for other software. It holds no private key",
      params: idParams,
      querystring: z.object({ format: oneOf(EXPORT_FORMATS).default("descriptor") }),
    }),
    async (request, reply) => {
      const [sheet, { format }] = [sheetOf(await walletOf(request)), request.query];
      const obstacle = whyNoExport(sheet, format);
      if (obstacle) throw new Refusal(409, obstacle);
      const { name, content } = await exportOf(sheet, format);
      return reply
        .type(`${name.endsWith(".json") ? "application/json" : "text/plain"}; charset=utf-8`)
        .header("content-disposition", `attachment; filename="${name}"`)
        .send(content);
    },
  );

  api.get(
    "/api/cosigner/keys",
    allow(READ, {
      tags: ["Co-signer"],
      summary: "List the keys that Belfry has made for Safes not yet adopted, the newest first",
      response: { 200: z.object({ keys: z.array(spareKeyView) }) },
    }),
    async (request) => ({
      keys: await store.db
        .selectFrom("guard_keys")
        .select(["address", "created_at as createdAt"])
        .where("workspace_id", "=", callerOf(request).workspaceId)
        .where("id", "not in", store.db.selectFrom("guarded_wallets").select("key_id"))
        .where("address", "is not", null)
        .$narrowType<{ address: string }>()
        .orderBy("id", "desc")
        .execute(),
    }),
  );

  api.post(
    "/api/cosigner/xpubs",
    allow(ADMIN, {
      tags: ["Co-signer"],
      summary: "Have Belfry make its key ahead of a Bitcoin wallet, to give then as `belfryKey`",
      body: bodyOf({ network: text(50) }),
      response: { 201: z.object({ xpub: z.string() }) },
    }),
    async (request, reply) => {
      const signer = bitcoinSignerOf(parts, request.body.network);
      await requireAllowed(parts, signer);
      const xpub = await makeSpareKey(parts, callerOf(request), signer.network);
      return reply.code(201).send({ xpub });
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
            assetSchema.extend({ network: z.string(), tokenAddress: z.string().nullable() }),
          ),
        }),
      },
    }),
    async (request) => {
      const { workspaceId } = callerOf(request);
      const lists = [...signers].map(async ([network, signer]) =>
        (await signer.assets(workspaceId)).map((asset) => ({
          ...asset,
          network,
          tokenAddress: tokenOf(asset) ?? null,
        })),
      );
      return { assets: (await Promise.all(lists)).flat() };
    },
  );
}
