// Which tokens a wallet is asked about. Anyone can send it new ones, so those never displace others.
import type { EvmClient } from "../../../core/chain/evm-client.ts";
import type { Db, Tx } from "../../../core/store/store.ts";
import { batches, inBatches } from "../../../lib/batches.ts";
import { wellKnownTokens } from "../../../lib/evm/well-known.ts";
import type { EvmFacts } from "../facts.ts";
import { thresholdsOf, type Wallet } from "../wallet.ts";
import { factsOf } from "../wallet-tx.ts";
import type { EvmWalletTables } from "./tables.ts";

/** Of those that the wallet used, and as many again of those that it was only sent. */
const MOST_FOUND = 200;

/** Tokens from before they were recorded are found in so many of the latest transactions. */
const RECENT_TRANSACTIONS = 500;

type TokenRow = EvmWalletTables["wallet_tokens"];
type Holder = Pick<Wallet, "id" | "handle" | "network" | "thresholds">;

export interface TokenList {
  /** Added by address, or given a threshold. */
  chosen: string[];
  wellKnown: string[];
  used: string[];
  /** The oldest first. */
  seen: string[];
  /** Whether there were more than are listed. */
  isCut: boolean;
}

export function tokensIn(facts: EvmFacts, wallet: string): Pick<TokenRow, "token" | "origin">[] {
  const isOwnCall = facts.from === wallet || Boolean(facts.safe?.executed.length);
  return facts.transfers
    .filter(({ value, forged }) => value !== "0" && !forged)
    .map(({ token }) => ({ token, origin: isOwnCall ? "used" : "seen" }));
}

export async function rememberTokens({ db }: Tx, rows: TokenRow[]): Promise<void> {
  for (const origin of ["seen", "used", "added"] as const) {
    const own = rows.filter((row) => row.origin === origin);
    const distinct = new Map(
      own.map((row) => [`${row.wallet_id} ${row.network} ${row.token}`, row]),
    );
    for await (const batch of batches([...distinct.values()])) {
      await db
        .insertInto("wallet_tokens")
        .values(batch)
        .onConflict((conflict) =>
          origin === "seen"
            ? conflict.doNothing()
            : conflict
                .columns(["wallet_id", "network", "token"])
                .doUpdateSet({ origin })
                .where("wallet_tokens.origin", "!=", "added"),
        )
        .execute();
    }
  }
}

async function recorded(db: Db, ids: number[], network: string, origin: TokenRow["origin"]) {
  const rows = await inBatches(ids, (batch) =>
    db
      .selectFrom("wallet_tokens")
      .select("token")
      .where("wallet_id", "in", batch)
      .where((eb) => eb.and({ network, origin }))
      .groupBy("token")
      .orderBy((eb) => eb.fn.min("height"))
      .orderBy("token")
      .$if(origin !== "added", (query) => query.limit(MOST_FOUND + 1))
      .execute(),
  );
  return rows.map(({ token }) => token);
}

/** The tokens that a person or the chain vouches for. Their logs are believed. */
export async function trustedTokens(
  db: Db,
  client: EvmClient,
  wallets: Holder[],
): Promise<Pick<TokenList, "chosen" | "wellKnown">> {
  const ids = wallets.map(({ id }) => id);
  const limited = wallets.flatMap((wallet) => Object.keys(thresholdsOf(wallet).tokens));
  const chosen = [...new Set([...(await recorded(db, ids, client.name, "added")), ...limited])];
  const wellKnown = await wellKnownTokens(await client.chainId());
  return { chosen, wellKnown: wellKnown.filter((token) => !chosen.includes(token)) };
}

/** The tokens of these wallets on one chain. Each is in one list only. */
export async function tokenListOf(
  db: Db,
  client: EvmClient,
  wallets: Holder[],
): Promise<TokenList> {
  const [ids, network] = [wallets.map(({ id }) => id), client.name];
  const handles = new Map(wallets.map(({ id, handle }) => [id, handle]));
  const latest = await inBatches(ids, (batch) =>
    db
      .selectFrom("wallet_transactions")
      .select(["wallet_id", "network", "facts"])
      .where("wallet_id", "in", batch)
      .orderBy("at", "desc")
      .limit(RECENT_TRANSACTIONS)
      .execute(),
  );
  const recent = latest
    .filter((row) => row.network === network)
    .reverse()
    .flatMap((row) => tokensIn(factsOf(row) as EvmFacts, handles.get(row.wallet_id) as string));
  const trusted = await trustedTokens(db, client, wallets);
  const listed = new Set([...trusted.chosen, ...trusted.wellKnown]);
  const list: TokenList = { ...trusted, used: [], seen: [], isCut: false };
  for (const origin of ["used", "seen"] as const) {
    const stored = await recorded(db, ids, network, origin);
    const unrecorded = recent
      .filter((one) => one.origin === origin && !stored.includes(one.token))
      .map(({ token }) => token);
    // While the record has room, what it lacks is from before it began, and so is older.
    const isFull = stored.length > MOST_FOUND;
    const all = new Set(isFull ? stored : [...unrecorded, ...stored]);
    list.isCut ||= all.size > MOST_FOUND;
    list[origin] = [...all].slice(0, MOST_FOUND).filter((token) => !listed.has(token));
    for (const token of list[origin]) listed.add(token);
  }
  return list;
}
