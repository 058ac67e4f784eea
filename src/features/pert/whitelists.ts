// A whitelisted wallet is an allow-list. An entry of that holds for a whole network, so Pert's
// clients see it once for each currency there.
import type { OwnApi } from "../../core/http/own-api.ts";
import type { BookView } from "../cosigner/index.ts";
import type { Currency } from "./currencies.ts";
import { plainAddress } from "./fields.ts";
import { idOf } from "./ids.ts";

export interface ListedAddress {
  /** It stays the same when a waiting entry takes effect. */
  id: string;
  assetId: string;
  book: BookView;
  entry: BookView["entries"][number];
  currency: Currency;
}

export async function allowListsOf(own: OwnApi): Promise<BookView[]> {
  const { books } = await own.get<{ books: BookView[] }>("address-books");
  return books.filter(({ kind }) => kind === "allow");
}

export function addressesIn(book: BookView, currencies: Currency[]): ListedAddress[] {
  return book.entries.flatMap((entry) =>
    currencies
      .filter(({ network }) => network === entry.network)
      .map((currency) => {
        const what = `${currency.asset} ${plainAddress(entry.address)}`;
        const [id, assetId] = [idOf(`address ${what}`, book.id), idOf(`asset ${what}`, book.id)];
        return { id, assetId, book, entry, currency };
      }),
  );
}

/** Until it is approved or its delay has passed, an entry has no id. */
export const isWaiting = ({ entry }: ListedAddress): boolean => entry.id === null;
