import { z } from "zod";
import { callerOf } from "../../../core/accounts/index.ts";
import { allow } from "../../../core/http/access.ts";
import { bodyOf, idParams, numeral, text, time, whole } from "../../../core/http/fields.ts";
import { Refusal } from "../../../core/http/refusal.ts";
import type { Server } from "../../../core/http/server.ts";
import { yieldIfBusy } from "../../../lib/batches.ts";
import { addressOf } from "../../../lib/bitcoin/addresses.ts";
import { SCRIPT_LENGTHS } from "../../../lib/bitcoin/chain-codes.ts";
import { DAY, type Millis } from "../../../lib/clock.ts";
import { allowedCoins, fitsChoice } from "../bitcoin/coin-choice.ts";
import { feeRateFor, sweepOf } from "../bitcoin/funding.ts";
import { reservationsOf } from "../bitcoin/reservations.ts";
import { pathView, viewPath } from "../bitcoin/transfers.ts";
import { usableCoins } from "../bitcoin/validation.ts";
import type { GuardedWallet } from "../guarded-wallets.ts";
import { coinLimits, feeRate, MAX_INPUTS, outpoints } from "../orders.ts";
import { type CosignerParts, READ, SPEND, writeLocked } from "../parts.ts";
import { bitcoinSignerOf, bitcoinWalletOf } from "./bitcoin-wallet.ts";

const tags = ["Guarded wallets"];
const LONGEST_RESERVATION: Millis = 366 * DAY;

const coinView = z.object({
  outpoint: z.string(),
  valueSats: z.string(),
  address: z.string(),
  path: pathView,
  confirmations: z.int(),
  height: z.int().nullable(),
  minedAt: time.nullable(),
  frozen: z.boolean().describe("Held by screening"),
  spendId: z.int().nullable().describe("The spend that has set it aside"),
  reservedUntil: time.nullable(),
  free: z.boolean().describe("Whether Belfry would choose it for a payment"),
});
export type GuardedCoinView = z.infer<typeof coinView>;

const reservationView = z.object({ outpoint: z.string(), expiresAt: time, accountId: z.string() });
export type ReservationView = z.infer<typeof reservationView>;
const reservationsView = z.object({ reservations: z.array(reservationView) });

export function addCoinRoutes(api: Server, parts: CosignerParts): void {
  const { store, clock, audit } = parts;

  async function showReservations({
    id,
  }: GuardedWallet): Promise<z.infer<typeof reservationsView>> {
    const rows = await reservationsOf(store.db, id, clock.now());
    return {
      reservations: rows.map((row) => ({
        outpoint: row.coin,
        expiresAt: row.expires_at,
        accountId: row.reserved_by,
      })),
    };
  }

  api.get(
    "/api/guarded-wallets/:id/coins",
    allow(READ, {
      tags,
      summary: "List a Bitcoin wallet's coins that nothing has spent, in order of outpoint",
      params: idParams,
      querystring: coinLimits.extend({
        limit: numeral(1, 1000).default(1000).describe("By default 1000"),
        after: text(80).default("").describe("The `nextAfter` of the page before"),
      }),
      response: { 200: z.object({ coins: z.array(coinView), nextAfter: z.string().nullable() }) },
    }),
    async (request) => {
      const { signer, walletCoins } = await bitcoinWalletOf(parts, request);
      const { limit, after, ...choice } = request.query;
      const later = (await walletCoins.list())
        .filter((coin) => !coin.leaving && coin.name > after && fitsChoice(coin, choice))
        .sort((a, b) => (a.name < b.name ? -1 : 1));
      const page = later.slice(0, limit);
      const scripts = await walletCoins.everHeld(page.map(({ name }) => name));
      const coins: GuardedCoinView[] = [];
      for (const coin of page) {
        const { name, sats, confirmations, block, frozen, rootId, reservedUntil, free } = coin;
        const address = await addressOf(scripts.get(name)?.script as Buffer, signer.network);
        coins.push({
          ...{ outpoint: name, valueSats: String(sats), address: address as string },
          ...{ path: viewPath(coin), confirmations, frozen, free },
          height: block?.height ?? null,
          minedAt: block?.minedAt ?? null,
          spendId: rootId ?? null,
          reservedUntil: reservedUntil ?? null,
        });
        await yieldIfBusy();
      }
      return { coins, nextAfter: later.length > limit ? (page.at(-1)?.name ?? null) : null };
    },
  );

  api.get(
    "/api/guarded-wallets/:id/max-spendable",
    allow(READ, {
      tags,
      summary: "The most that one Bitcoin payment can pay to any address, after its fee",
      params: idParams,
      querystring: coinLimits.extend({
        feeRate: z.coerce.number("must be a number").pipe(feeRate.unwrap()).optional(),
        largest: numeral(1, MAX_INPUTS).default(MAX_INPUTS).describe("How many coins it may take"),
      }),
      response: { 200: z.object({ valueSats: z.string(), coins: z.int(), feeRate: z.number() }) },
    }),
    async (request) => {
      const { signer, walletCoins } = await bitcoinWalletOf(parts, request);
      const { feeRate: given, ...choice } = request.query;
      const rate = await feeRateFor(signer.broadcaster, signer.network, given);
      const sweep = sweepOf(
        allowedCoins(await walletCoins.list(), choice),
        rate,
        SCRIPT_LENGTHS.p2wsh,
      );
      return {
        valueSats: String(sweep?.sats ?? 0),
        coins: sweep?.coins.length ?? 0,
        feeRate: rate,
      };
    },
  );

  api.get(
    "/api/cosigner/fee-rate",
    allow(READ, {
      tags: ["Co-signer"],
      summary: "The fee rate that a Bitcoin payment gets when it names none, in sat/vB",
      querystring: z.object({
        network: text(50).optional().describe("By default the first that the tower follows"),
        blocks: numeral(1, 1000).optional().describe("To confirm within. By default 2"),
      }),
      response: { 200: z.object({ network: z.string(), feeRate: z.number() }) },
    }),
    async (request) => {
      const { network = [...parts.signers.keys()][0] ?? "", blocks } = request.query;
      const { broadcaster } = bitcoinSignerOf(parts, network);
      return { network, feeRate: await feeRateFor(broadcaster, network, undefined, blocks) };
    },
  );

  api.get(
    "/api/guarded-wallets/:id/reservations",
    allow(READ, {
      tags,
      summary: "List the coins that are reserved",
      params: idParams,
      response: { 200: reservationsView },
    }),
    async (request) => showReservations((await bitcoinWalletOf(parts, request)).wallet),
  );

  api.post(
    "/api/guarded-wallets/:id/reservations",
    allow(SPEND, {
      tags,
      summary:
        "Reserve coins, so that Belfry builds nothing from them. A PSBT may still spend them",
      params: idParams,
      body: bodyOf({
        outpoints,
        expiresAt: whole(0, Number.MAX_SAFE_INTEGER).describe("Milliseconds since 1970"),
        replace: z.boolean().optional().describe("Whether a coin may be reserved already"),
      }),
      response: { 200: reservationsView },
    }),
    async (request) => {
      const { wallet, walletCoins } = await bitcoinWalletOf(parts, request);
      const [caller, { expiresAt, replace }, now] = [callerOf(request), request.body, clock.now()];
      if (expiresAt <= now || expiresAt > now + LONGEST_RESERVATION)
        throw new Refusal(400, "expiresAt: must be in the future, and within a year");
      const names = [...new Set(request.body.outpoints)];
      await usableCoins(walletCoins, names, undefined);
      await writeLocked(parts, async (tx) => {
        const standing = await reservationsOf(tx.db, wallet.id, now);
        const taken = standing.find(({ coin }) => names.includes(coin));
        if (taken && !replace)
          throw new Refusal(409, `The coin ${taken.coin} is reserved already.`, {
            code: "RESERVED",
          });
        const terms = { expires_at: expiresAt, reserved_by: caller.account.public_id };
        await tx.db
          .insertInto("coin_reservations")
          .values(names.map((coin) => ({ guarded_id: wallet.id, coin, ...terms })))
          .onConflict((conflict) => conflict.columns(["guarded_id", "coin"]).doUpdateSet(terms))
          .execute();
        const details = { guardedWalletId: wallet.id, outpoints: names, expiresAt };
        await audit.record(tx, caller, "coins.reserved", details);
      });
      return showReservations(wallet);
    },
  );

  api.post(
    "/api/guarded-wallets/:id/reservations/release",
    allow(SPEND, {
      tags,
      summary: "End the reservation of coins",
      params: idParams,
      body: bodyOf({ outpoints }),
      response: { 200: reservationsView },
    }),
    async (request) => {
      const [{ wallet }, { outpoints }] = [await bitcoinWalletOf(parts, request), request.body];
      await writeLocked(parts, async (tx) => {
        const own = tx.db.deleteFrom("coin_reservations").where("guarded_id", "=", wallet.id);
        await own.where("coin", "in", outpoints).execute();
        const details = { guardedWalletId: wallet.id, outpoints };
        await audit.record(tx, callerOf(request), "coins.released", details);
      });
      return showReservations(wallet);
    },
  );
}
