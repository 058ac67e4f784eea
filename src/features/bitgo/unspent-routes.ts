import { z } from "zod";
import { allow } from "../../core/http/access.ts";
import { numeral } from "../../core/http/fields.ts";
import type { Server } from "../../core/http/server.ts";
import type { GuardedCoinView, ReservationView } from "../cosigner/index.ts";
import { chainCodeOf } from "./addresses.ts";
import {
  chainFilter,
  coinFields,
  coinLimitsOf,
  feeFields,
  feeRateOf,
  fitsChains,
  MAX_INPUTS,
} from "./coin-fields.ts";
import { invalid } from "./errors.ts";
import {
  batchOf,
  batchQuery,
  dateField,
  dateOf,
  several,
  UNMINED,
  walletParams,
} from "./fields.ts";
import { userIdOf } from "./ids.ts";
import { type BitgoParts, READ, SPEND } from "./parts.ts";
import { type Wallet, walletOf } from "./wallet-lookup.ts";

const tags = ["BitGo: unspents"];
const RESERVATIONS = "/api/v2/wallet/:walletId/reservedunspents";
const params = walletParams.omit({ coin: true });
const unspentIds = z.array(z.string(), "must be an array of txid:vout");

async function viewUnspent({ id, coin }: Wallet, own: GuardedCoinView): Promise<object> {
  const { outpoint, valueSats, path, height, minedAt } = own;
  return {
    id: outpoint,
    address: await coin.toClient(own.address),
    value: Number(valueSats),
    valueString: valueSats,
    blockHeight: height ?? UNMINED,
    date: minedAt === null ? undefined : dateOf(minedAt),
    wallet: id,
    chain: chainCodeOf(path),
    index: path.index,
    isSegwit: path.type !== "p2sh",
    isFrozen: own.frozen,
  };
}

type Reservations = { reservations: ReservationView[] };

const reservationsPath = ({ guarded }: Wallet): string =>
  `guarded-wallets/${guarded.id}/reservations`;

const reservationsOf = async (wallet: Wallet): Promise<ReservationView[]> =>
  (await wallet.own.get<Reservations>(reservationsPath(wallet))).reservations;

function viewReserved(wallet: Wallet, reservations: ReservationView[]): { unspents: object[] } {
  const unspents = reservations.map(({ outpoint, expiresAt, accountId }) => ({
    id: outpoint,
    walletId: wallet.id,
    expireTime: dateOf(expiresAt),
    userId: userIdOf(accountId),
  }));
  return { unspents };
}

const among = (reservations: ReservationView[], ids: string[]): ReservationView[] =>
  reservations.filter(({ outpoint }) => ids.includes(outpoint));

export async function reserve(
  wallet: Wallet,
  order: { outpoints: string[]; expiresAt: number; replace?: boolean },
): Promise<{ unspents: object[] }> {
  const { reservations } = await wallet.own.post<Reservations>(reservationsPath(wallet), order);
  return viewReserved(wallet, among(reservations, order.outpoints));
}

export function addUnspentRoutes(api: Server, parts: BitgoParts): void {
  api.get(
    "/api/v2/:coin/wallet/:walletId/unspents",
    allow(READ, {
      tags,
      summary: "List a wallet's coins, without those that a spend has set aside",
      params: walletParams,
      querystring: batchQuery.extend({
        ...coinFields.shape,
        ...chainFilter,
        unspentIds: several(z.string()),
      }),
    }),
    async (request) => {
      const [wallet, { query }] = [await walletOf(parts, request), request];
      const found: GuardedCoinView[] = [];
      // Coins come in the order of their ids, so `prevId` may have been spent meanwhile.
      let after: string | null | undefined = query.prevId;
      while (after !== null && found.length <= query.limit) {
        const page: { coins: GuardedCoinView[]; nextAfter: string | null } = await wallet.own.get(
          `guarded-wallets/${wallet.guarded.id}/coins`,
          { ...coinLimitsOf(query), after },
        );
        const wanted = page.coins
          .filter(({ spendId, path }) => spendId === null && fitsChains(chainCodeOf(path), query))
          .filter(({ outpoint }) => query.unspentIds?.includes(outpoint) ?? true);
        found.push(...wanted);
        after = page.nextAfter;
      }
      const [batch, next] = batchOf(found, { limit: query.limit }, ({ outpoint }) => outpoint);
      const unspents = await Promise.all(batch.map((one) => viewUnspent(wallet, one)));
      return { coin: wallet.coin.name, unspents, ...next };
    },
  );

  api.get(
    "/api/v2/:coin/wallet/:walletId/maximumSpendable",
    allow(READ, {
      tags,
      summary: "The most that one transaction can pay",
      params: walletParams,
      querystring: coinFields.extend({
        ...feeFields.shape,
        limit: numeral(1, 500).default(MAX_INPUTS),
      }),
    }),
    async (request) => {
      const [wallet, { query }] = [await walletOf(parts, request), request];
      const { valueSats } = await wallet.own.get<{ valueSats: string }>(
        `guarded-wallets/${wallet.guarded.id}/max-spendable`,
        {
          ...coinLimitsOf(query),
          feeRate: await feeRateOf(wallet, query),
          largest: Math.min(query.limit, MAX_INPUTS),
        },
      );
      return { coin: wallet.coin.name, maximumSpendable: valueSats };
    },
  );

  api.get(
    RESERVATIONS,
    allow(READ, {
      tags,
      summary: "List the reserved coins",
      params,
      querystring: batchQuery.extend({
        expireTimeGt: dateField.optional(),
        expireTimeLte: dateField.optional(),
      }),
    }),
    async (request) => {
      const [wallet, { query }] = [await walletOf(parts, request), request];
      const { expireTimeGt = 0, expireTimeLte = Number.POSITIVE_INFINITY } = query;
      const all = (await reservationsOf(wallet)).filter(
        ({ expiresAt }) => expiresAt > expireTimeGt && expiresAt <= expireTimeLte,
      );
      const [batch, next] = batchOf(all, query, ({ outpoint }) => outpoint);
      return { ...viewReserved(wallet, batch), ...next };
    },
  );

  api.post(
    RESERVATIONS,
    allow(SPEND, {
      tags,
      summary: "Reserve coins, so that no transaction is built from them",
      params,
      body: z.object({ unspentIds, expireTime: dateField }),
    }),
    async (request) => {
      const { unspentIds: outpoints, expireTime: expiresAt } = request.body;
      return reserve(await walletOf(parts, request), { outpoints, expiresAt });
    },
  );

  api.put(
    RESERVATIONS,
    allow(SPEND, {
      tags,
      summary: "Change when a reservation ends",
      params,
      body: z.object({ unspentIds, changes: z.object({ expireTime: dateField }) }),
    }),
    async (request) => {
      const [wallet, { unspentIds: outpoints, changes }] = [
        await walletOf(parts, request),
        request.body,
      ];
      const standing = (await reservationsOf(wallet)).map(({ outpoint }) => outpoint);
      const stranger = outpoints.findIndex((outpoint) => !standing.includes(outpoint));
      if (stranger >= 0) throw invalid(`unspentIds[${stranger}]: it is not reserved`);
      return reserve(wallet, { outpoints, expiresAt: changes.expireTime, replace: true });
    },
  );

  api.delete(
    RESERVATIONS,
    allow(SPEND, {
      tags,
      summary: "End a reservation",
      params,
      querystring: z.object({ id: several(z.string()) }),
    }),
    async (request) => {
      const [wallet, { id: outpoints }] = [await walletOf(parts, request), request.query];
      if (!outpoints) throw invalid("id: is missing");
      const ended = among(await reservationsOf(wallet), outpoints);
      await wallet.own.post(`${reservationsPath(wallet)}/release`, { outpoints });
      return viewReserved(wallet, ended);
    },
  );
}
