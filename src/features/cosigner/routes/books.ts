import type { Selectable } from "kysely";
import { z } from "zod";
import { announce, type Caller, callerOf } from "../../../core/accounts/index.ts";
import { allow } from "../../../core/http/access.ts";
import {
  bodyOf,
  deleted,
  idParams,
  labelField,
  numeral,
  oneOf,
  text,
  time,
} from "../../../core/http/fields.ts";
import { Refusal } from "../../../core/http/refusal.ts";
import type { Server } from "../../../core/http/server.ts";
import type { Schema } from "../../../core/store/schema.ts";
import type { Db } from "../../../core/store/store.ts";
import { quotedName, requireOwned } from "../guarded-wallets.ts";
import { nameField } from "../orders.ts";
import { ADMIN, type CosignerParts, READ, signerOf, writeLocked } from "../parts.ts";
import { payeeOf } from "../payees.ts";
import { rulesOf } from "../policy.ts";
import {
  type AddressBookEntry,
  closeChange,
  type Proposal,
  pendingAbout,
  pendingChanges,
} from "../policy-changes.ts";
import { hasGuardedWallets } from "../tally.ts";
import { CHANGE_RESPONSES, respondToChange } from "./changes.ts";

const tags = ["Address books"];
const MAX_BOOKS = 50;
const MAX_ENTRIES = 2000;

type Book = Selectable<Schema["address_books"]>;

const bookView = z.object({
  id: z.int(),
  name: z.string(),
  kind: z.enum(["allow", "block", "label"]),
  entries: z.array(
    z.object({
      id: z.int().nullable().describe("Null while it waits"),
      network: z.string(),
      address: z.string(),
      label: z.string().nullable(),
      approvalId: z.int().nullable().describe("What it waits for"),
      usableAt: time,
      createdAt: time.describe("While it waits, when it was asked for"),
    }),
  ),
  createdAt: time,
});
export type BookView = z.infer<typeof bookView>;

export async function findBook(db: Db, caller: Caller, id: number): Promise<Book> {
  const query = db.selectFrom("address_books").selectAll().where("id", "=", id);
  return requireOwned(caller, "address book", await query.executeTakeFirst());
}

const booksOf = (db: Db, { workspaceId }: Caller): Promise<Book[]> =>
  db
    .selectFrom("address_books")
    .selectAll()
    .where("workspace_id", "=", workspaceId)
    .orderBy("id")
    .execute();

function requireFreeName(others: Book[], name: string): void {
  if (others.some((other) => other.name === name))
    throw new Refusal(409, "name: another address book has it");
}

const entriesOf = (db: Db, { id }: Book) =>
  db.selectFrom("address_entries").selectAll().where("book_id", "=", id).orderBy("id").execute();

function proposalOf(
  book: Book,
  { network, address, payee, label }: AddressBookEntry,
  listed: boolean,
  waits: boolean,
): Proposal {
  const who = `${address} on ${network}${label ? `, labelled ${quotedName({ name: label })},` : ""}`;
  const summary = [
    `${listed ? "Add" : "Remove"} ${who} ${listed ? "to" : "from"} the ${book.kind}-list ${quotedName(book)}.`,
  ];
  return {
    change: { kind: "entry", bookId: book.id, entry: { network, address, payee, label }, listed },
    summary,
    waits,
  };
}

async function entryOf(
  parts: CosignerParts,
  address: string,
  asked: string | undefined,
): Promise<Omit<AddressBookEntry, "label">> {
  const networks =
    asked === undefined ? [...parts.signers.keys()] : [signerOf(parts, asked).network];
  const readings = await Promise.all(
    networks.map(async (network) => ({ network, address, payee: await payeeOf(address, network) })),
  );
  const [first, ...others] = readings.filter(({ payee }) => payee !== undefined);
  if (!first?.payee)
    throw new Refusal(400, `address: is not an address on ${networks.join(" or ")}`);
  if (others.length === 0) return { ...first, payee: first.payee };
  throw new Refusal(
    400,
    `network: is missing. It may be ${[first, ...others].map(({ network }) => network).join(" or ")}`,
  );
}

export function addBookRoutes(api: Server, parts: CosignerParts): void {
  const { store, secret, clock } = parts;

  async function viewBook(book: Book): Promise<BookView> {
    const usable = (await entriesOf(store.db, book)).map((row) => ({
      ...row,
      approvalId: null,
      usableAt: row.created_at,
      createdAt: row.created_at,
    }));
    const waiting = (await pendingChanges(store.db, secret, book.workspace_id)).flatMap(
      ([approval, change]) =>
        change.kind === "entry" && change.bookId === book.id && change.listed
          ? {
              ...change.entry,
              id: null,
              approvalId: approval.id,
              usableAt: approval.ready_at as number,
              createdAt: approval.created_at,
            }
          : [],
    );
    return { ...book, entries: [...usable, ...waiting], createdAt: book.created_at };
  }

  api.post(
    "/api/address-books",
    allow(ADMIN, {
      tags,
      summary:
        "Make an allow-list or a block-list, which binds once a rule names it, or a list of labels",
      body: bodyOf({ name: nameField, kind: oneOf(["allow", "block", "label"]).default("allow") }),
      response: { 201: bookView },
    }),
    async (request, reply) => {
      const [caller, { name, kind }] = [callerOf(request), request.body];
      const book = await writeLocked(parts, async (tx) => {
        const others = await booksOf(tx.db, caller);
        requireFreeName(others, name);
        if (others.length >= MAX_BOOKS)
          throw new Refusal(409, `A workspace may have ${MAX_BOOKS} address books.`);
        const row = { workspace_id: caller.workspaceId, name, kind, created_at: clock.now() };
        const made = await tx.db
          .insertInto("address_books")
          .values(row)
          .returningAll()
          .executeTakeFirstOrThrow();
        const title = `The ${kind}-list ${quotedName(made)} was made`;
        await announce(tx, parts, caller, {
          type: "guard.book_changed",
          title,
          data: { bookId: made.id, name },
        });
        return made;
      });
      return reply.code(201).send(await viewBook(book));
    },
  );

  api.get(
    "/api/address-books",
    allow(READ, {
      tags,
      summary: "List the address books, with their entries",
      response: { 200: z.object({ books: z.array(bookView) }) },
    }),
    async (request) => ({
      books: await Promise.all((await booksOf(store.db, callerOf(request))).map(viewBook)),
    }),
  );

  api.get(
    "/api/address-books/:id",
    allow(READ, { tags, summary: "Get one", params: idParams, response: { 200: bookView } }),
    async (request) => viewBook(await findBook(store.db, callerOf(request), request.params.id)),
  );

  api.patch(
    "/api/address-books/:id",
    allow(ADMIN, {
      tags,
      summary: "Rename a book. No rule depends on its name",
      params: idParams,
      body: bodyOf({ name: nameField }),
      response: { 200: bookView },
    }),
    async (request) => {
      const [caller, { name }] = [callerOf(request), request.body];
      const renamed = await writeLocked(parts, async (tx) => {
        const book = await findBook(tx.db, caller, request.params.id);
        const others = (await booksOf(tx.db, caller)).filter(({ id }) => id !== book.id);
        requireFreeName(others, name);
        await tx.db.updateTable("address_books").set({ name }).where("id", "=", book.id).execute();
        await announce(tx, parts, caller, {
          type: "guard.book_changed",
          title: `The ${book.kind}-list ${quotedName(book)} is now ${quotedName({ name })}`,
          data: { bookId: book.id, name },
        });
        return { ...book, name };
      });
      return viewBook(renamed);
    },
  );

  api.delete(
    "/api/address-books/:id",
    allow(ADMIN, {
      tags,
      summary: "Delete a book that no rule names",
      params: idParams,
      response: { 200: deleted },
    }),
    (request) =>
      writeLocked(parts, async (tx) => {
        const caller = callerOf(request);
        const book = await findBook(tx.db, caller, request.params.id);
        const rule = (await rulesOf(tx.db, secret, caller.workspaceId)).find(
          (one) => "bookId" in one && one.bookId === book.id,
        );
        if (rule) throw new Refusal(409, `Rule ${rule.id} names this book. Delete that first.`);
        const pending = await pendingChanges(tx.db, secret, caller.workspaceId);
        const coming = pending.find(
          ([, change]) =>
            change.kind === "rule" &&
            change.terms &&
            "bookId" in change.terms &&
            change.terms.bookId === book.id,
        );
        if (coming)
          throw new Refusal(409, `Request ${coming[0].id} names this book. Reject that first.`);
        for (const [approval, change] of pending) {
          if (change.kind === "entry" && change.bookId === book.id)
            await closeChange(tx, parts, caller, approval, "cancelled", "The book was deleted.");
        }
        await tx.db.deleteFrom("address_entries").where("book_id", "=", book.id).execute();
        await tx.db.deleteFrom("address_books").where("id", "=", book.id).execute();
        const title = `The ${book.kind}-list ${quotedName(book)} was deleted`;
        await announce(tx, parts, caller, {
          type: "guard.book_changed",
          title,
          data: { bookId: book.id, deleted: true },
        });
        return { deleted: book.id };
      }),
  );

  api.post(
    "/api/address-books/:id/entries",
    allow(ADMIN, {
      tags,
      summary:
        "Add an address: to a block-list at once, and to an allow-list after approval or the delay",
      params: idParams,
      body: bodyOf({
        address: text(200),
        network: text(50).optional().describe("Needed only where several networks would fit"),
        label: labelField,
      }),
      response: CHANGE_RESPONSES,
    }),
    (request, reply) =>
      respondToChange(parts, request, reply, async ({ db }, caller) => {
        const { address, network, label = null } = request.body;
        const book = await findBook(db, caller, request.params.id);
        const [entry, entries] = [
          { ...(await entryOf(parts, address, network)), label },
          await entriesOf(db, book),
        ];
        const listed = entries.find(
          ({ payee, network }) => payee === entry.payee && network === entry.network,
        );
        if (listed) {
          // Listing it again ends a removal that waits, or changes a label.
          const again = proposalOf(book, { ...entry, label: label ?? listed.label }, true, false);
          const waiting = await pendingAbout(db, secret, caller.workspaceId, again.change);
          if (book.kind === "label") return again;
          if (book.kind === "block" && waiting.length > 0) return again;
          throw new Refusal(409, "address: it is in the book already");
        }
        if (entries.length >= MAX_ENTRIES)
          throw new Refusal(409, `A book may have ${MAX_ENTRIES} entries.`);
        const waits = book.kind === "allow" && (await hasGuardedWallets(db, caller.workspaceId));
        return proposalOf(book, entry, true, waits);
      }),
  );

  api.delete(
    "/api/address-books/:id/entries/:entryId",
    allow(ADMIN, {
      tags,
      summary:
        "Remove an address: from an allow-list at once, and from a block-list after approval or the delay",
      params: idParams.extend({ entryId: numeral(0) }),
      response: CHANGE_RESPONSES,
    }),
    (request, reply) =>
      respondToChange(parts, request, reply, async ({ db }, caller) => {
        const book = await findBook(db, caller, request.params.id);
        const entry = (await entriesOf(db, book)).find(({ id }) => id === request.params.entryId);
        if (!entry) throw new Refusal(404, "There is no such entry.");
        return proposalOf(
          book,
          entry,
          false,
          book.kind === "block" && (await hasGuardedWallets(db, caller.workspaceId)),
        );
      }),
  );
}
