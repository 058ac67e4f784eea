import type { FastifyRequest } from "fastify";
import { z } from "zod";
import { callerOf } from "../../core/accounts/index.ts";
import { allow } from "../../core/http/access.ts";
import { bodyOf, oneOf, text } from "../../core/http/fields.ts";
import { OwnApi } from "../../core/http/own-api.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Server } from "../../core/http/server.ts";
import type { BookView, RuleView } from "../cosigner/index.ts";
import { type Currency, currenciesOf, requireCurrency } from "./currencies.ts";
import { found } from "./errors.ts";
import { dateOf, idField, listQuery, nameField, optional, pageOf, plainAddress } from "./fields.ts";
import { idOf, numberOf, withId } from "./ids.ts";
import { ADMIN, type PertParts, READ } from "./parts.ts";
import { type PertTables, WHITELIST_TYPES } from "./tables.ts";
import { addressesIn, allowListsOf, isWaiting, type ListedAddress } from "./whitelists.ts";

const tags = ["Pert: whitelisted wallets"];
const KIND = "whitelisted wallet";
const params = z.object({ wallet_id: idField });

type Row = PertTables["pert_whitelists"];

function viewAddress(listed: ListedAddress, { type }: Row): object {
  const { id, assetId, book, entry, currency } = listed;
  const common = {
    whitelisted_wallet_id: idOf(KIND, book.id),
    created_at: dateOf(entry.createdAt),
    updated_at: dateOf(entry.createdAt),
  };
  return {
    id,
    address: entry.address,
    whitelisted_wallet_type: type,
    asset_id: assetId,
    asset: {
      id: assetId,
      ext_asset_id: currency.id,
      symbol: currency.symbol,
      decimals: currency.decimals,
      descriptor: currency.asset,
      is_base: currency.token === null,
      status: isWaiting(listed) ? "pending" : "active",
      ...common,
    },
    ...common,
  };
}

async function bookOf(request: FastifyRequest & { params: { wallet_id: string } }) {
  const [own, id] = [new OwnApi(request), numberOf(KIND, request.params.wallet_id)];
  const book = (await allowListsOf(own)).find((one) => one.id === id);
  return { own, book: found(KIND, book), path: `address-books/${id}` };
}

/** Where a rule relies on the list, a request for one token must not open it to every asset. */
async function requireNoWidening(own: OwnApi, book: BookView, currency: Currency): Promise<void> {
  if (!currency.token) return;
  const { rules } = await own.get<{ rules: RuleView[] }>("rules");
  if (!rules.some(({ bookId }) => bookId === book.id)) return;
  throw new Refusal(
    400,
    `currency_id: a rule names this list, and an address on it may be paid any currency of ${currency.network}. To allow that, first add the address with the chain's own coin`,
  );
}

export function addWhitelistRoutes(api: Server, parts: PertParts): void {
  const { store, clock } = parts;

  async function rowOf({ id, createdAt }: BookView): Promise<Row> {
    const query = store.db.selectFrom("pert_whitelists").selectAll().where("book_id", "=", id);
    const row = await query.executeTakeFirst();
    return row ?? { book_id: id, type: "external", updated_at: createdAt };
  }

  async function storeRow(book: BookView, type: Row["type"]): Promise<void> {
    const row = { book_id: book.id, type, updated_at: clock.now() };
    await store.write(({ db }) =>
      db
        .insertInto("pert_whitelists")
        .values(row)
        .onConflict((conflict) => conflict.column("book_id").doUpdateSet(row))
        .execute(),
    );
  }

  async function view(request: FastifyRequest, book: BookView, currencies?: Currency[]) {
    const row = await rowOf(book);
    const shown = currencies ?? (await currenciesOf(parts, new OwnApi(request)));
    return {
      id: idOf(KIND, book.id),
      workspace_id: idOf("workspace", callerOf(request).workspaceId),
      name: book.name,
      type: row.type,
      addresses: addressesIn(book, shown).map((listed) => viewAddress(listed, row)),
      created_at: dateOf(book.createdAt),
      updated_at: dateOf(row.updated_at),
    };
  }

  api.get(
    "/api/v1/whitelisted-wallets",
    allow(READ, {
      tags,
      summary: "List the allow-lists, with their addresses",
      querystring: listQuery.extend({ currency_id: optional(idField) }),
    }),
    async (request) => {
      const [own, { currency_id }] = [new OwnApi(request), request.query];
      const currencies = (await currenciesOf(parts, own)).filter(
        ({ id }) => !currency_id || id === currency_id,
      );
      const matching = (await allowListsOf(own)).filter(
        (book) => !currency_id || addressesIn(book, currencies).length > 0,
      );
      const [books, page] = pageOf(matching, request.query);
      const wallets = await Promise.all(books.map((book) => view(request, book, currencies)));
      return { wallets, ...page };
    },
  );

  api.post(
    "/api/v1/whitelisted-wallets",
    allow(ADMIN, {
      tags,
      summary: "Make an allow-list. It restricts payments once a rule names it",
      body: bodyOf({ name: nameField, type: oneOf(WHITELIST_TYPES) }),
    }),
    async (request) => {
      const { name, type } = request.body;
      const book = await new OwnApi(request).post<BookView>("address-books", { name });
      await storeRow(book, type);
      return view(request, book, []);
    },
  );

  api.get(
    "/api/v1/whitelisted-wallets/:wallet_id",
    allow(READ, { tags, summary: "Get one", params }),
    async (request) => view(request, (await bookOf(request)).book),
  );

  api.put(
    "/api/v1/whitelisted-wallets/:wallet_id",
    allow(ADMIN, { tags, summary: "Rename one", params, body: bodyOf({ name: nameField }) }),
    async (request) => {
      const { own, path } = await bookOf(request);
      const book = await own.patch<BookView>(path, request.body);
      await storeRow(book, (await rowOf(book)).type);
      return view(request, book);
    },
  );

  api.delete(
    "/api/v1/whitelisted-wallets/:wallet_id",
    allow(ADMIN, { tags, summary: "Delete one that no rule names", params }),
    async (request, reply) => {
      const { own, book, path } = await bookOf(request);
      await own.delete(path);
      await store.write(({ db }) =>
        db.deleteFrom("pert_whitelists").where("book_id", "=", book.id).execute(),
      );
      return reply.code(204).send();
    },
  );

  api.post(
    "/api/v1/whitelisted-wallets/:wallet_id/addresses",
    allow(ADMIN, {
      tags,
      summary: "Add an address. Its asset is pending until approval or the delay",
      params,
      body: bodyOf({ address: text(200), currency_id: optional(idField) }),
    }),
    async (request) => {
      const [{ own, book, path }, { address, currency_id }] = [await bookOf(request), request.body];
      const all = await currenciesOf(parts, own);
      const currency = currency_id ? requireCurrency(all, currency_id) : undefined;
      const listedIn = (one: BookView): ListedAddress | undefined =>
        addressesIn(one, currency ? [currency] : all).find(
          ({ entry }) => plainAddress(entry.address) === plainAddress(address),
        );
      let listed = currency && listedIn(book);
      if (!listed) {
        if (currency) await requireNoWidening(own, book, currency);
        await own.post(`${path}/entries`, { address, network: currency?.network });
        listed = found("address", listedIn(await own.get<BookView>(path)));
      }
      return viewAddress(listed, await rowOf(book));
    },
  );

  api.delete(
    "/api/v1/whitelisted-wallets/:wallet_id/addresses/:address_id",
    allow(ADMIN, {
      tags,
      summary: "Remove an address at once, for every currency of its network",
      params: params.extend({ address_id: idField }),
    }),
    async (request, reply) => {
      const { own, book, path } = await bookOf(request);
      const addresses = addressesIn(book, await currenciesOf(parts, own));
      const { entry } = found("address", withId(addresses, request.params.address_id));
      if (entry.id === null) await own.post(`approvals/${entry.approvalId}/reject`);
      else await own.delete(`${path}/entries/${entry.id}`);
      return reply.code(204).send();
    },
  );
}
