import type { FastifyRequest } from "fastify";
import { z } from "zod";
import { callerOf } from "../../../core/accounts/index.ts";
import { allow } from "../../../core/http/access.ts";
import {
  bodyOf,
  idParams,
  labelField,
  oneOf,
  text,
  time,
  truth,
} from "../../../core/http/fields.ts";
import { pageFields, pageQuery, readPage } from "../../../core/http/paging.ts";
import { Refusal } from "../../../core/http/refusal.ts";
import type { Server } from "../../../core/http/server.ts";
import { addressOf, scriptOf } from "../../../lib/bitcoin/addresses.ts";
import { ADDRESS_TYPES, chainStepOf, typeOf } from "../../../lib/bitcoin/chain-codes.ts";
import { totalOf } from "../../../lib/bitcoin/fees.ts";
import { issueAddress } from "../bitcoin/addresses.ts";
import type { OwnCoin } from "../bitcoin/wallet-coins.ts";
import { type GuardedWallet, ownWallet } from "../guarded-wallets.ts";
import { type CosignerParts, MANAGE, READ } from "../parts.ts";
import { bitcoinWalletOf } from "./bitcoin-wallet.ts";

const tags = ["Guarded wallets"];
const params = idParams.extend({ address: text(100) });

const addressView = z.object({
  address: z.string(),
  type: z.enum([...ADDRESS_TYPES, "safe"]),
  chain: z.int().nullable().describe("BitGo's chain code. In the standard layout, 0 or 1"),
  index: z.int().nullable(),
  label: z.string().nullable(),
  createdAt: time,
});
export type AddressView = z.infer<typeof addressView>;

const detailedView = addressView.extend({
  createdAt: time.nullable().describe("Null if it was never handed out, as change is not"),
  receivedSats: z.string().describe("All that was ever paid to it, and not undone"),
  balanceSats: z.string(),
  confirmedSats: z.string(),
  freeSats: z.string().describe("What a payment may take of the balance"),
});
export type DetailedAddressView = z.infer<typeof detailedView>;

function viewAddress(row: {
  address: string;
  chain: number;
  position: number;
  label: string | null;
  created_at: number;
}): AddressView {
  const { address, chain, position: index, label, created_at: createdAt } = row;
  return { address, type: typeOf(chain), chain: chainStepOf(chain), index, label, createdAt };
}

function safeAddress({ handle, ready, created_at }: GuardedWallet): AddressView {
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

type ByAddress = FastifyRequest & { params: z.infer<typeof params> };

export function addAddressRoutes(api: Server, parts: CosignerParts): void {
  const { store, secret, audit } = parts;
  const walletOf = (request: FastifyRequest & { params: { id: number } }): Promise<GuardedWallet> =>
    ownWallet({ db: store.db, secret }, callerOf(request), request.params.id);

  async function locate(request: ByAddress) {
    const { wallet, walletCoins, signer } = await bitcoinWalletOf(parts, request);
    const script = await scriptOf(request.params.address, signer.network);
    const [path] = script ? await walletCoins.pathsOf([{ sats: 0n, script }]) : [];
    if (!script || !path) throw new Refusal(404, "This wallet has no such address.");
    const address = (await addressOf(script, signer.network)) as string;
    return { walletCoins, address, path, row: { guarded_id: wallet.id, ...path } };
  }

  async function show(request: ByAddress): Promise<DetailedAddressView> {
    const { walletCoins, address, path, row } = await locate(request);
    const issued = await store.db
      .selectFrom("guarded_addresses")
      .select(["label", "created_at"])
      .where((eb) => eb.and(row))
      .executeTakeFirst();
    const { received, coins } = await walletCoins.at(path);
    const total = (fits: (coin: OwnCoin) => boolean): string =>
      String(totalOf(coins.filter((coin) => !coin.leaving && fits(coin))));
    return {
      ...viewAddress({ address, ...path, label: issued?.label ?? null, created_at: 0 }),
      createdAt: issued?.created_at ?? null,
      receivedSats: String(received),
      balanceSats: total(() => true),
      confirmedSats: total(({ confirmed }) => confirmed),
      freeSats: total(({ free }) => free),
    };
  }

  api.post(
    "/api/guarded-wallets/:id/addresses",
    allow(MANAGE, {
      tags,
      summary: "Get a new receiving address. A Safe has only its one",
      params: idParams,
      body: bodyOf({
        type: oneOf(ADDRESS_TYPES).optional().describe("By default p2wsh"),
        change: truth.optional().describe("An address of the change chain instead"),
        label: labelField,
      }),
      response: { 201: addressView },
    }),
    async (request, reply) => {
      const [wallet, { type = "p2wsh", change, label = null }] = [
        await walletOf(request),
        request.body,
      ];
      if (wallet.terms.kind === "safe") return reply.code(201).send(safeAddress(wallet));
      const wanted = { type, purpose: change ? "change" : "receive", label } as const;
      const issued = await issueAddress(parts, callerOf(request), wallet, wanted);
      return reply.code(201).send(viewAddress(issued));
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
    "/api/guarded-wallets/:id/addresses/:address",
    allow(READ, {
      tags,
      summary: "Get any address of a Bitcoin wallet, with its balance",
      params,
      response: { 200: detailedView },
    }),
    show,
  );

  api.patch(
    "/api/guarded-wallets/:id/addresses/:address",
    allow(MANAGE, {
      tags,
      summary: "Change the label of an address that was handed out",
      params,
      body: bodyOf({ label: labelField }),
      response: { 200: detailedView },
    }),
    async (request) => {
      const [{ address, row }, { label = null }] = [await locate(request), request.body];
      await store.write(async (tx) => {
        const { numUpdatedRows } = await tx.db
          .updateTable("guarded_addresses")
          .set({ label })
          .where((eb) => eb.and(row))
          .executeTakeFirstOrThrow();
        if (numUpdatedRows === 0n)
          throw new Refusal(409, "This address was never handed out, so it takes no label.");
        const details = { guardedWalletId: row.guarded_id, address, label };
        await audit.record(tx, callerOf(request), "wallet.changed", details);
      });
      return show(request);
    },
  );
}
