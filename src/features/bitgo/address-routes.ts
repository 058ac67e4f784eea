import { z } from "zod";
import { allow } from "../../core/http/access.ts";
import { numeral, oneOf } from "../../core/http/fields.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Server } from "../../core/http/server.ts";
import { CHAIN_CODES, isChangeChain, typeOf } from "../../lib/bitcoin/chain-codes.ts";
import type { AddressView, DetailedAddressView } from "../cosigner/index.ts";
import { addressesPath, addressIdOf, chainCodeOf, viewAddress } from "./addresses.ts";
import { chainFilter, fitsChains } from "./coin-fields.ts";
import { invalid, notServed } from "./errors.ts";
import { batchOf, batchQuery, queryFlag, several, walletParams } from "./fields.ts";
import { type BitgoParts, MANAGE, READ } from "./parts.ts";
import { type Wallet, walletOf } from "./wallet-lookup.ts";

const tags = ["BitGo: addresses"];
const addressParams = walletParams.extend({ addressOrId: z.string() });
const label = z.string("must be a string").nullish();
const MUSIG2_CHAINS = [40, 41];

const issuedBy = (wallet: Wallet): Promise<AddressView[]> =>
  wallet.own.list<AddressView>(addressesPath(wallet), "addresses", { limit: 500 });

/** Undefined for an address that is not the wallet's. */
export async function findAddress(
  wallet: Wallet,
  address: string,
): Promise<DetailedAddressView | undefined> {
  const path = `${addressesPath(wallet)}/${encodeURIComponent(address)}`;
  return wallet.own.get<DetailedAddressView>(path).catch((error: unknown) => {
    if (error instanceof Refusal && error.status === 404) return undefined;
    throw error;
  });
}

async function addressNamed(wallet: Wallet, given: string): Promise<DetailedAddressView> {
  const address = /^[0-9a-f]{32}$/.test(given)
    ? (await issuedBy(wallet)).find((one) => addressIdOf(one) === given)?.address
    : await wallet.coin.tryFromClient(given);
  const found = address && (await findAddress(wallet, address));
  if (found) return found;
  // By these words the SDK tells a recipient from change.
  throw new Refusal(404, "wallet address not found", { code: "NotFound" });
}

export function addAddressRoutes(api: Server, parts: BitgoParts): void {
  api.post(
    "/api/v2/:coin/wallet/:walletId/address",
    allow(MANAGE, {
      tags,
      summary: "Get a new address",
      params: walletParams,
      body: z.object({ chain: z.int("must be a whole number").default(20), label }),
    }),
    async (request) => {
      const [wallet, { chain, label }] = [await walletOf(parts, request), request.body];
      if (MUSIG2_CHAINS.includes(chain))
        throw notServed("Belfry has no MuSig2. Chain 30 gives a taproot address without it.");
      if (!CHAIN_CODES.includes(chain))
        throw invalid(`chain: must be one of ${CHAIN_CODES.join(", ")}`);
      const wanted = { type: typeOf(chain), change: isChangeChain(chain), label };
      return viewAddress(wallet, await wallet.own.post<AddressView>(addressesPath(wallet), wanted));
    },
  );

  api.get(
    "/api/v2/:coin/wallet/:walletId/addresses",
    allow(READ, {
      tags,
      summary: "List the addresses that were handed out",
      params: walletParams,
      querystring: batchQuery.extend({
        ...chainFilter,
        chain: several(numeral(0)),
        sort: oneOf(["1", "-1"]).default("1"),
        labelContains: z.string().optional().describe("Plain text, in any case"),
        includeBalances: queryFlag,
      }),
    }),
    async (request) => {
      const [wallet, { query }] = [await walletOf(parts, request), request];
      const [filter, words] = [
        { ...query, chains: query.chains ?? query.chain },
        query.labelContains,
      ];
      const all = (await issuedBy(wallet))
        .filter((one) => fitsChains(chainCodeOf(one), filter))
        .filter(({ label }) => !words || label?.toLowerCase().includes(words.toLowerCase()));
      const [batch, next] = batchOf(query.sort === "1" ? all.reverse() : all, query, addressIdOf);
      const addresses: object[] = [];
      for (const one of batch) {
        const detailed = query.includeBalances ? await findAddress(wallet, one.address) : undefined;
        addresses.push(await viewAddress(wallet, detailed ?? one));
      }
      const counts = { totalAddressCount: all.length, pendingAddressCount: 0, count: batch.length };
      return { coin: wallet.coin.name, addresses, ...counts, ...next };
    },
  );

  api.get(
    "/api/v2/:coin/wallet/:walletId/address/:addressOrId",
    allow(READ, { tags, summary: "Get an address, with its balance", params: addressParams }),
    async (request) => {
      const wallet = await walletOf(parts, request);
      return viewAddress(wallet, await addressNamed(wallet, request.params.addressOrId));
    },
  );

  api.put(
    "/api/v2/:coin/wallet/:walletId/address/:addressOrId",
    allow(MANAGE, {
      tags,
      summary: "Change an address's label",
      params: addressParams,
      body: z.object({ label }),
    }),
    async (request) => {
      const wallet = await walletOf(parts, request);
      const found = await addressNamed(wallet, request.params.addressOrId);
      if (request.body.label === undefined) return viewAddress(wallet, found);
      const path = `${addressesPath(wallet)}/${found.address}`;
      return viewAddress(wallet, await wallet.own.patch<DetailedAddressView>(path, request.body));
    },
  );
}
