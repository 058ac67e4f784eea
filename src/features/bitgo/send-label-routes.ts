// Send labels are the entries of address books of the kind `label`, which no rule can name.
import type { FastifyRequest } from "fastify";
import { z } from "zod";
import { callerOf } from "../../core/accounts/index.ts";
import { allow } from "../../core/http/access.ts";
import { bodyOf, text } from "../../core/http/fields.ts";
import { OwnApi } from "../../core/http/own-api.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Server } from "../../core/http/server.ts";
import { hexIdOfText } from "../../lib/long-ids.ts";
import type { BookView } from "../cosigner/index.ts";
import { enterpriseApi } from "./enterprise-lookup.ts";
import { notFound } from "./errors.ts";
import { idOf } from "./ids.ts";
import { ADMIN, type BitgoParts, READ } from "./parts.ts";

const tags = ["BitGo: send labels"];
const BOOK_NAME = "Send labels";
const URL = "/api/v2/sendlabels";
const params = z.object({ labelId: z.string() });
const label = text(200);

interface SendLabel {
  view: { id: string; coin: string; address: string; enterpriseId: string; label: string };
  /** Where its book's entries are. */
  path: string;
  entry: BookView["entries"][number];
}

async function booksOf(own: OwnApi): Promise<BookView[]> {
  const { books } = await own.get<{ books: BookView[] }>("address-books");
  return books.filter(({ kind }) => kind === "label");
}

async function bookFor(own: OwnApi): Promise<BookView> {
  const [first] = await booksOf(own);
  if (first) return first;
  return own
    .post<BookView>("address-books", { name: BOOK_NAME, kind: "label" })
    .catch(async (error: unknown) => {
      // Another request may have made it meanwhile.
      const [made] = await booksOf(own);
      return made ?? Promise.reject(error);
    });
}

export function addSendLabelRoutes(api: Server, { coins }: BitgoParts): void {
  async function labelsOf(request: FastifyRequest): Promise<SendLabel[]> {
    const enterpriseId = idOf("enterprise", callerOf(request).workspaceId);
    const labels: SendLabel[] = [];
    for (const book of await booksOf(new OwnApi(request))) {
      for (const entry of book.entries) {
        const coin = coins.on(entry.network);
        if (!coin) continue;
        const address = await coin.toClient(entry.address);
        // An entry's own id changes with its label.
        const id = hexIdOfText("bitgo send label", `${book.id} ${entry.network} ${address}`);
        const view = { id, coin: coin.name, address, enterpriseId, label: entry.label ?? "" };
        labels.push({ view, path: `address-books/${book.id}/entries`, entry });
      }
    }
    return labels;
  }

  async function labelOf(
    request: FastifyRequest & { params: { labelId: string } },
  ): Promise<SendLabel> {
    const found = (await labelsOf(request)).find(({ view }) => view.id === request.params.labelId);
    if (found) return found;
    throw notFound("send label");
  }

  api.get(
    URL,
    allow(READ, {
      tags,
      summary: "List send labels",
      querystring: z
        .object({ coin: z.string(), address: z.string(), enterpriseId: z.string() })
        .partial(),
    }),
    async (request) => {
      const { coin, address, enterpriseId } = request.query;
      await enterpriseApi(request, enterpriseId);
      const name = coin && coins.named(coin).name;
      return (await labelsOf(request))
        .map(({ view }) => view)
        .filter(
          (one) => (name ?? one.coin) === one.coin && (address ?? one.address) === one.address,
        );
    },
  );

  api.post(
    URL,
    allow(ADMIN, {
      tags,
      summary: "Name an address. That puts it on no allow-list",
      body: bodyOf({ coin: text(100), address: text(250), enterpriseId: text(100), label }),
    }),
    async (request) => {
      const own = await enterpriseApi(request, request.body.enterpriseId);
      const coin = coins.named(request.body.coin);
      const address = await coin.fromClient(request.body.address);
      const shown = await coin.toClient(address);
      const find = async () =>
        (await labelsOf(request)).find(
          ({ view }) => view.coin === coin.name && view.address === shown,
        );
      if (await find()) throw new Refusal(409, "address: it has a send label already. Update that");
      const entry = { address, network: coin.network, label: request.body.label };
      await own.post(`address-books/${(await bookFor(own)).id}/entries`, entry);
      const made = await find();
      if (!made) throw notFound("send label");
      return made.view;
    },
  );

  api.get(
    `${URL}/:labelId`,
    allow(READ, { tags, summary: "Get a send label", params }),
    async (request) => (await labelOf(request)).view,
  );

  api.put(
    `${URL}/:labelId`,
    allow(ADMIN, { tags, summary: "Change a send label", params, body: bodyOf({ label }) }),
    async (request) => {
      const { path, entry } = await labelOf(request);
      const { address, network } = entry;
      await new OwnApi(request).post(path, { address, network, label: request.body.label });
      return (await labelOf(request)).view;
    },
  );

  api.delete(
    `${URL}/:labelId`,
    allow(ADMIN, { tags, summary: "Delete a send label", params }),
    async (request) => {
      const { view, path, entry } = await labelOf(request);
      await new OwnApi(request).delete(`${path}/${entry.id}`);
      return view;
    },
  );
}
