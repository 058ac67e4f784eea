import type { FastifyRequest } from "fastify";
import { z } from "zod";
import { callerOf } from "../../../core/accounts/index.ts";
import { allow } from "../../../core/http/access.ts";
import { bodyOf, idParams, numeral, text } from "../../../core/http/fields.ts";
import { Refusal } from "../../../core/http/refusal.ts";
import type { Server } from "../../../core/http/server.ts";
import { yieldIfBusy } from "../../../lib/batches.ts";
import { historyStartOf, saveLabels, transactionsOf } from "../../wallets/index.ts";
import {
  findTransfer,
  type Transfer,
  type TransferView,
  transferView,
  txidOfTransfer,
  viewTransfer,
} from "../bitcoin/transfers.ts";
import { noteField } from "../orders.ts";
import { type CosignerParts, READ, SPEND } from "../parts.ts";
import { bitcoinWalletOf } from "./bitcoin-wallet.ts";

const tags = ["Guarded wallets"];

const txidStart = text(64)
  .toLowerCase()
  .regex(/^[0-9a-f]{24,64}$/, "must be a txid, or its first 24 digits or more");
const params = idParams.extend({
  txid: txidStart.describe("A txid or a spend's digest. Its first 24 digits will do"),
});

export function addTransferRoutes(api: Server, parts: CosignerParts): void {
  const { store, audit } = parts;
  const { db } = store;

  async function open(request: FastifyRequest & { params: { id: number } }) {
    const { wallet, walletCoins, signer } = await bitcoinWalletOf(parts, request);
    return {
      wallet,
      view: (transfer: Transfer) =>
        viewTransfer({ db, walletCoins, parents: signer.parents }, transfer),
      async find(start: string): Promise<Transfer> {
        const transfer = await findTransfer(db, wallet, start);
        if (transfer) return transfer;
        throw new Refusal(404, "There is no such transaction in this wallet.");
      },
    };
  }

  api.get(
    "/api/guarded-wallets/:id/transfers",
    allow(READ, {
      tags,
      summary:
        "List a Bitcoin wallet's transactions with their inputs and outputs, the newest first",
      params: idParams,
      querystring: z.object({
        limit: numeral(1, 100).default(25).describe("By default 25"),
        before: txidStart.optional().describe("The `nextBefore` of the page before"),
      }),
      response: {
        200: z.object({ transfers: z.array(transferView), nextBefore: z.string().nullable() }),
      },
    }),
    async (request) => {
      const [{ wallet, find, view }, { limit, before }] = [await open(request), request.query];
      const since = await historyStartOf(parts, callerOf(request));
      const cursor = before === undefined ? undefined : (await find(before)).seen?.id;
      const stretch = { since, undone: true, cursor, limit: limit + 1 };
      const rows = await transactionsOf(db, { id: wallet.wallet_id }, stretch);
      const transfers: TransferView[] = [];
      for (const { hash } of rows.slice(0, limit)) {
        transfers.push(await view(await find(hash)));
        await yieldIfBusy();
      }
      return { transfers, nextBefore: (rows.length > limit && transfers.at(-1)?.txid) || null };
    },
  );

  api.get(
    "/api/guarded-wallets/:id/transfers/:txid",
    allow(READ, {
      tags,
      summary: "Get one of those, or a spend that no source has seen yet",
      params,
      response: { 200: transferView },
    }),
    async (request) => {
      const { find, view } = await open(request);
      return view(await find(request.params.txid));
    },
  );

  api.patch(
    "/api/guarded-wallets/:id/transfers/:txid",
    allow(SPEND, {
      tags,
      summary: "Set its label, which the wallet's history shows. An empty one removes it",
      params,
      body: bodyOf({ label: noteField }),
      response: { 200: transferView },
    }),
    async (request) => {
      const [{ wallet, find, view }, { label }] = [await open(request), request.body];
      const transfer = await find(request.params.txid);
      const txid = txidOfTransfer(transfer);
      // Until Belfry signs, only the digest is certain to stay.
      const refs = [...new Set([txid, transfer.spend?.digest ?? txid])];
      const labels = refs.map((ref) => ({ type: "tx", ref, label }) as const);
      await saveLabels(store, { id: wallet.wallet_id }, labels);
      const details = { walletId: wallet.handle, txid, label };
      await store.write((tx) => audit.record(tx, callerOf(request), "wallet.changed", details));
      return view(transfer);
    },
  );
}
