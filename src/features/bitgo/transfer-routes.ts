import type { FastifyRequest } from "fastify";
import { z } from "zod";
import { callerOf } from "../../core/accounts/index.ts";
import { allow } from "../../core/http/access.ts";
import type { Server } from "../../core/http/server.ts";
import type { TransferView } from "../cosigner/index.ts";
import { enterpriseApi } from "./enterprise-lookup.ts";
import { notFound } from "./errors.ts";
import { batchQuery, coinParams, walletParams } from "./fields.ts";
import { type BitgoParts, READ, SPEND } from "./parts.ts";
import { isFruitless, lastSpendOfSequence } from "./sending.ts";
import { type Listed, listOfWallet, listOfWallets, transferQuery } from "./transfer-lists.ts";
import {
  commentField,
  setComment,
  transferNamed,
  transferOfSpend,
  viewContents,
  viewTransfer,
} from "./transfers.ts";
import { type Wallet, walletOf, walletsOf } from "./wallet-lookup.ts";

const tags = ["BitGo: transfers"];
const WALLET = "/api/v2/:coin/wallet/:walletId";
const transferParams = walletParams.extend({ transferId: z.string().describe("Or its txid") });

async function viewTransaction(wallet: Wallet, transfer: TransferView): Promise<object> {
  const { txid, blockHash, height, feeSats } = transfer;
  return {
    id: txid,
    blockHash: blockHash ?? undefined,
    blockHeight: height ?? undefined,
    fee: feeSats === null ? undefined : Number(feeSats),
    ...(await viewContents(wallet, transfer)),
  };
}

export function addTransferRoutes(api: Server, parts: BitgoParts): void {
  const show = (request: FastifyRequest, wallet: Wallet, transfer: TransferView): Promise<object> =>
    viewTransfer(parts, callerOf(request), wallet, transfer);

  async function showAll(
    request: FastifyRequest,
    [batch, next]: [Listed[], object],
  ): Promise<object> {
    const transfers: object[] = [];
    for (const { wallet, transfer } of batch) transfers.push(await show(request, wallet, transfer));
    return { transfers, count: transfers.length, ...next };
  }

  api.get(
    `${WALLET}/transfer`,
    allow(READ, {
      tags,
      summary: "List a wallet's transfers, the newest first",
      params: walletParams,
      querystring: transferQuery,
    }),
    async (request) => {
      const wallet = await walletOf(parts, request);
      const listed = await showAll(request, await listOfWallet(wallet, request.query));
      return { coin: wallet.coin.name, ...listed };
    },
  );

  api.get(
    "/api/v2/enterprise/:enterpriseId/transfer",
    allow(READ, {
      tags,
      summary: "List the transfers of every wallet",
      params: z.object({ enterpriseId: z.string() }),
      querystring: transferQuery,
    }),
    async (request) => {
      await enterpriseApi(request, request.params.enterpriseId);
      const wallets = await walletsOf(parts, request, { balances: false });
      return showAll(request, await listOfWallets(wallets, request.query));
    },
  );

  api.get(
    "/api/v2/:coin/transfer",
    allow(READ, {
      tags,
      summary: "List the transfers of a coin's wallets, such as those at one height",
      params: coinParams,
      querystring: transferQuery.extend({ enterpriseId: z.string().optional() }),
    }),
    async (request) => {
      const coin = parts.coins.named(request.params.coin);
      await enterpriseApi(request, request.query.enterpriseId);
      const all = await walletsOf(parts, request, { balances: false });
      const listed = await listOfWallets(
        all.filter((one) => one.coin === coin),
        request.query,
      );
      return { coin: coin.name, ...(await showAll(request, listed)) };
    },
  );

  api.get(
    `${WALLET}/transfer/:transferId`,
    allow(READ, { tags, summary: "Get a transfer", params: transferParams }),
    async (request) => {
      const wallet = await walletOf(parts, request);
      return show(request, wallet, await transferNamed(wallet, request.params.transferId));
    },
  );

  api.get(
    `${WALLET}/transfer/sequenceId/:sequenceId`,
    allow(READ, {
      tags,
      summary:
        "Get a transfer by its sequence id. Once it has been sped up, this is the replacement",
      params: walletParams.extend({ sequenceId: z.string() }),
    }),
    async (request) => {
      const wallet = await walletOf(parts, request);
      const spend = await lastSpendOfSequence(parts.store, wallet, request.params.sequenceId);
      // A send that was refused at once has made no transfer.
      if (!spend || (isFruitless(spend) && spend.approvalId === null)) throw notFound("transfer");
      const transfer = await transferOfSpend(wallet, spend);
      // One that was never signed gives its txid up to a later payment of the same coins and amount.
      if (spend.signedAt === null && transfer.spend?.id !== spend.id) throw notFound("transfer");
      return show(request, wallet, transfer);
    },
  );

  api.post(
    `${WALLET}/transfer/:transferId/comment`,
    allow(SPEND, {
      tags,
      summary: "Set a transfer's comment, which is its label in Belfry",
      params: transferParams,
      body: z.object({ comment: commentField.default("") }),
    }),
    async (request) => {
      const wallet = await walletOf(parts, request);
      const transfer = await transferNamed(wallet, request.params.transferId);
      return show(request, wallet, await setComment(wallet, transfer, request.body.comment));
    },
  );

  api.get(
    `${WALLET}/tx`,
    allow(READ, {
      tags,
      summary: "List a wallet's transactions",
      params: walletParams,
      querystring: batchQuery,
    }),
    async (request) => {
      const wallet = await walletOf(parts, request);
      const [batch, next] = await listOfWallet(wallet, {
        ...request.query,
        state: ["unconfirmed", "confirmed"],
      });
      const transactions: object[] = [];
      for (const { transfer } of batch) transactions.push(await viewTransaction(wallet, transfer));
      return { coin: wallet.coin.name, transactions, ...next };
    },
  );

  api.get(
    `${WALLET}/tx/:transferId`,
    allow(READ, {
      tags,
      summary: "Get a transaction, by which the SDK checks its replacement",
      params: transferParams,
    }),
    async (request) => {
      const wallet = await walletOf(parts, request);
      return viewTransaction(wallet, await transferNamed(wallet, request.params.transferId));
    },
  );
}
