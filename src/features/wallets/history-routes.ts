import { z } from "zod";
import { allow } from "../../core/http/access.ts";
import { numeral, oneOf } from "../../core/http/fields.ts";
import { pageFields, pageOf, pageQuery } from "../../core/http/paging.ts";
import type { Server } from "../../core/http/server.ts";
import type { Db } from "../../core/store/store.ts";
import { addressOf } from "../../lib/bitcoin/addresses.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import { balancesOf, balanceView } from "./balances.ts";
import { holdingsOf, scriptOf } from "./bitcoin/coins.ts";
import { transactionsOf, viewTransactions } from "./history.ts";
import { labelsOf } from "./labels/store.ts";
import { READ, tags, type WalletParts } from "./parts.ts";
import { addressParams, walletOf, workspaceField } from "./scope.ts";
import { transactionView } from "./transaction-view.ts";
import { isEvm, plainAddress, type Wallet } from "./wallet.ts";
import { historiesOf, historyView, shownAddress } from "./wallet-view.ts";

const coinView = z.object({
  outpoint: z.string(),
  valueSats: z.string(),
  address: z.string().nullable(),
  descriptor: z.int().describe("Which of the wallet's `descriptors`"),
  index: z.int(),
  confirmations: z.int(),
  spendable: z.boolean(),
  beingSpent: z.boolean(),
  label: z.string().optional().describe("Its own BIP 329 label, or its address's or transaction's"),
});

export type CoinView = z.infer<typeof coinView>;

async function addLabels(db: Db, wallet: Wallet, coins: CoinView[]): Promise<void> {
  const txidOf = ({ outpoint }: CoinView): string => outpoint.slice(0, 64);
  const own = await labelsOf(
    db,
    wallet,
    "output",
    coins.map(({ outpoint }) => outpoint),
  );
  const ofAddress = await labelsOf(
    db,
    wallet,
    "addr",
    coins.map(({ address }) => address),
  );
  const ofTx = await labelsOf(db, wallet, "tx", coins.map(txidOf));
  for (const coin of coins)
    coin.label = own(coin.outpoint) ?? ofAddress(coin.address) ?? ofTx(txidOf(coin));
}

export function addHistoryRoutes(api: Server, parts: WalletParts): void {
  const { store, secret } = parts;

  api.get(
    "/api/wallets/:address/transactions",
    allow(READ, {
      tags,
      summary: "List a wallet's transactions, the newest first",
      params: addressParams,
      querystring: pageQuery(100, 1000).extend({
        ...workspaceField,
        cursor: numeral(0).optional().describe("The `nextCursor` of the page before"),
        state: oneOf(["standing", "all"])
          .optional()
          .describe(
            "`all` adds what was undone. It is the default on Bitcoin, but not on EVM chains",
          ),
      }),
      response: {
        200: z.object({
          address: z.string(),
          ...pageFields,
          transactions: z.array(transactionView),
          history: historyView,
        }),
      },
    }),
    async (request) => {
      const { wallet, since } = await walletOf(parts, request);
      // A program written for 0watch knows no states, and would count what a reorg took away.
      const { limit, cursor, state = isEvm(wallet) ? "standing" : "all" } = request.query;
      const found = await transactionsOf(store.db, wallet, {
        since,
        undone: state === "all",
        cursor,
        limit: limit + 1,
      });
      const [rows, page] = pageOf(found, request.query);
      return {
        address: shownAddress(wallet, secret),
        ...page,
        transactions: await viewTransactions(parts, wallet, rows),
        history: (await historiesOf(store.db, [wallet]))(wallet),
      };
    },
  );

  api.get(
    "/api/wallets/:address/balances",
    allow(READ, {
      tags,
      summary: "A wallet's balances in base units, and how they came about",
      params: addressParams,
      querystring: z.object(workspaceField),
      response: { 200: z.object({ address: z.string(), balances: z.array(balanceView) }) },
    }),
    async (request) => {
      const { wallet, since } = await walletOf(parts, request);
      return {
        address: shownAddress(wallet, secret),
        balances: await balancesOf(parts, wallet, since),
      };
    },
  );

  api.get(
    "/api/wallets/:address/coins",
    allow(READ, {
      tags,
      summary: "List a Bitcoin wallet's coins that no block has spent",
      params: addressParams,
      querystring: pageQuery(1000, 1000).extend({
        ...workspaceField,
        cursor: numeral(0).default(0),
      }),
      response: { 200: z.object({ address: z.string(), ...pageFields, coins: z.array(coinView) }) },
    }),
    async (request) => {
      const { wallet } = await walletOf(parts, request);
      const { limit, cursor } = request.query;
      const all = (await holdingsOf(store.db, wallet)).sort((a, b) => (a.coin < b.coin ? -1 : 1));
      const coins = await Promise.all(
        all.slice(cursor, cursor + limit).map(
          async (holding): Promise<CoinView> => ({
            outpoint: holding.coin,
            valueSats: String(holding.sats),
            address:
              plainAddress(wallet.handle) ??
              (await addressOf(
                await scriptOf(store.db, wallet, holding),
                wallet.network as NetworkName,
              )) ??
              null,
            descriptor: holding.branch,
            index: holding.position,
            confirmations: holding.confirmations,
            spendable: holding.spendable,
            beingSpent: holding.leaving,
          }),
        ),
      );
      await addLabels(store.db, wallet, coins);
      const nextCursor = cursor + limit < all.length ? cursor + limit : null;
      return { address: shownAddress(wallet, secret), count: coins.length, nextCursor, coins };
    },
  );
}
