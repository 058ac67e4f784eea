import type { FastifyRequest } from "fastify";
import { z } from "zod";
import { callerOf, holderOf, planOf } from "../../core/accounts/index.ts";
import { allow } from "../../core/http/access.ts";
import { bodyOf, text } from "../../core/http/fields.ts";
import { pageFields, pageQuery, readPage } from "../../core/http/paging.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Server } from "../../core/http/server.ts";
import { type Tx, takeLock } from "../../core/store/store.ts";
import { turnOf } from "../../core/threads/pool.ts";
import { rescan } from "./bitcoin/history-scanner.ts";
import { changeWallet, checkGap, deleteHistoryInBatches, deleteWallet } from "./changes.ts";
import { addLabelRoutes } from "./labels/routes.ts";
import { ACT, ADMIN, READ, tags, type WalletParts } from "./parts.ts";
import {
  accountsOfWallet,
  accountsView,
  overlapsOf,
  previewView,
  understand,
  understoodView,
} from "./preview.ts";
import { handleOf, LARGEST_EXPORT, readWallet } from "./reading.ts";
import { type Outcome, watchWallets } from "./registry.ts";
import { addressParams, findWallet, scopeOf, walletOf, workspaceField } from "./scope.ts";
import { settingFields, settingsBody } from "./settings.ts";
import { isEvm, keysOf, type Wallet, watchedWallets } from "./wallet.ts";
import { shownAddress, viewWallet, viewWallets, walletView } from "./wallet-view.ts";

/** 0watch lists them all, so a page is as long as one reply can well be. */
const PAGE = 10_000;

const newWallet = bodyOf({
  address: text(LARGEST_EXPORT).describe(
    "An EVM or Bitcoin address, an xpub, a descriptor, or the text of a wallet's export",
  ),
  network: text(50).optional().describe("Needed only where several networks would fit"),
  ...settingFields,
});

const detailedView = walletView.extend({
  descriptors: z.array(z.string()),
  accounts: accountsView,
});

export type DetailedWalletView = z.infer<typeof detailedView>;

export function addWalletRoutes(api: Server, parts: WalletParts): void {
  const { store, secret, clock, audit } = parts;

  /** Does `work` on the wallet that a path names, while nothing else changes it. */
  async function edit<T>(
    request: FastifyRequest & { params: { address: string } },
    work: (tx: Tx, wallet: Wallet) => Promise<T>,
  ): Promise<T> {
    const handle = await handleOf(secret, callerOf(request), request.params.address);
    return store.write(async (tx) => {
      await takeLock(tx, "events");
      return work(tx, await findWallet(tx.db, callerOf(request), handle));
    });
  }

  api.post(
    "/api/wallets",
    {
      ...allow(ACT, {
        tags,
        summary: "Watch a wallet. Adding one again changes only the settings that are given",
        body: newWallet,
        response: { 201: walletView.extend({ understood: understoodView }) },
      }),
      bodyLimit: LARGEST_EXPORT,
    },
    async (request, reply) => {
      const { address, network, ...settings } = request.body;
      const owner = turnOf(callerOf(request));
      const reading = await readWallet(parts, address, network, { owner });
      const [outcome] = (await watchWallets(parts, callerOf(request), [{ reading, settings }])) as [
        Outcome,
      ];
      if (outcome instanceof Refusal) throw outcome;
      const understood = await understand(reading, owner, outcome.wallet.gap_limit ?? undefined);
      return reply.code(201).send({ ...(await viewWallet(parts, outcome.wallet)), understood });
    },
  );

  api.post(
    "/api/wallets/preview",
    {
      ...allow(ACT, {
        tags,
        summary: "Tell what would be watched for a wallet, and store nothing",
        body: newWallet,
        response: { 200: previewView },
      }),
      bodyLimit: LARGEST_EXPORT,
    },
    async (request) => {
      const { address, network, gapLimit } = request.body;
      const [caller, owner] = [callerOf(request), turnOf(callerOf(request))];
      const reading = await readWallet(parts, address, network, { owner });
      return {
        ...(await understand(reading, owner, gapLimit)),
        overlaps: await overlapsOf(store.db, caller.workspaceId, reading, owner),
      };
    },
  );

  addLabelRoutes(api, parts);

  api.get(
    "/api/wallets",
    allow(READ, {
      tags,
      summary: "List the workspace's wallets, the newest first",
      querystring: pageQuery(PAGE, PAGE).extend(workspaceField),
      response: { 200: z.object({ wallets: z.array(walletView), ...pageFields }) },
    }),
    async (request) => {
      const { workspaceId } = await scopeOf(parts, request);
      const own = watchedWallets(store.db).selectAll().where("workspace_id", "=", workspaceId);
      const [rows, page] = await readPage(own, request.query);
      return { wallets: await viewWallets(parts, rows), ...page };
    },
  );

  api.get(
    "/api/wallets/:address",
    allow(READ, {
      tags,
      summary: "Get a wallet, with the descriptors that are watched for it",
      params: addressParams,
      querystring: z.object(workspaceField),
      response: { 200: detailedView },
    }),
    async (request) => {
      const { wallet } = await walletOf(parts, request);
      const keys = keysOf(wallet, secret);
      return {
        ...(await viewWallet(parts, wallet)),
        descriptors: keys?.descriptors ?? [],
        accounts: await accountsOfWallet(store.db, wallet, keys),
      };
    },
  );

  api.patch(
    "/api/wallets/:address",
    allow(ACT, {
      tags,
      summary: "Change the settings given. What could make it ring less takes an admin",
      params: addressParams,
      body: settingsBody,
      response: { 200: walletView },
    }),
    async (request) => {
      const changed = await edit(request, async (tx, wallet) => {
        checkGap(planOf(await holderOf(tx.db, wallet.workspace_id), clock.now()), request.body);
        return changeWallet(tx, parts, callerOf(request), wallet, request.body);
      });
      return viewWallet(parts, changed);
    },
  );

  api.post(
    "/api/wallets/:address/rescan",
    allow(ACT, {
      tags,
      summary: "Ask the sources again for a Bitcoin wallet's past",
      params: addressParams,
      response: { 200: walletView },
    }),
    async (request) => {
      const asked = await edit(request, async (tx, wallet) => {
        if (isEvm(wallet)) throw new Refusal(409, "EVM nodes keep no index of addresses to ask.");
        await rescan(tx, wallet);
        await audit.record(tx, callerOf(request), "wallet.rescanned", { walletId: wallet.handle });
        return wallet;
      });
      return viewWallet(parts, asked);
    },
  );

  api.delete(
    "/api/wallets/:address",
    allow(ADMIN, {
      tags,
      summary: "Stop watching a wallet, and forget its history. The alerts of cold spends stay",
      params: addressParams,
      response: { 200: z.object({ deleted: z.string() }) },
    }),
    async (request) => {
      const handle = await handleOf(secret, callerOf(request), request.params.address);
      await deleteHistoryInBatches(store, await findWallet(store.db, callerOf(request), handle));
      return edit(request, async (tx, wallet) => {
        await deleteWallet(tx, parts, callerOf(request), wallet);
        return { deleted: shownAddress(wallet, secret) };
      });
    },
  );
}
