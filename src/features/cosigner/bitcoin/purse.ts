import { z } from "zod";
import { parseColumn } from "../../../core/store/columns.ts";
import { type AddressType, CHAIN_CODES, chainOf } from "../../../lib/bitcoin/chain-codes.ts";
import { type Output, outputsOf } from "../../../lib/bitcoin/transaction.ts";
import { type Keys, type Lock, lockAt, type Place } from "../../../lib/bitcoin/two-of-three.ts";
import { advance, fingerprintOf, holdingsOf, lookUp, type Wallet } from "../../wallets/index.ts";
import { frozenDeposits } from "../deposits.ts";
import type { Guarded } from "../guarded.ts";
import type { CosignerParts } from "../parts.ts";
import { lineOf, openSpendsOf, type Spend } from "../spends.ts";
import type { Coin } from "./transaction.ts";

/** The longest run of addresses that are in use and that no block has paid. Recovery looks this far. */
export const LONGEST_GAP = 100;

export interface OwnCoin extends Coin {
  confirmed: boolean;
  /** Set while a transaction in the mempool spends it. */
  leaving: boolean;
  immature: boolean;
  frozen: boolean;
  /** The line of spends that it is set aside for. */
  line: number | undefined;
  /** Whether an ordinary payment may take it. */
  free: boolean;
}

/** A spend's `body`. The coins are as the books had them, and not as any PSBT claimed. */
const bodySchema = z.object({
  unsigned: z.string(),
  coins: z.array(
    z.object({ name: z.string(), sats: z.string(), chain: z.number(), position: z.number() }),
  ),
});
export type Body = z.infer<typeof bodySchema>;

export function bodyOf({ body }: { body: string }): { unsigned: Buffer; coins: Coin[] } {
  const { unsigned, coins } = parseColumn(bodySchema, body, "spends.body");
  return {
    unsigned: Buffer.from(unsigned, "hex"),
    coins: coins.map((coin) => ({ ...coin, sats: BigInt(coin.sats) })),
  };
}

export const txidOf = ({ name }: { name: string }): string => name.slice(0, 64);

/** One wallet's coins and addresses, as Belfry's own books have them. */
export class Purse {
  readonly wallet: Guarded;
  readonly keys: Keys;
  readonly #parts: CosignerParts;

  constructor(parts: CosignerParts, wallet: Guarded) {
    this.#parts = parts;
    this.wallet = wallet;
    this.keys = wallet.terms.keys;
  }

  /** All that no block has spent, or those that these transactions made. */
  async coins(txids?: string[]): Promise<OwnCoin[]> {
    const { store, cosigner } = this.#parts;
    const { id, wallet_id, network, handle } = this.wallet;
    // Claims come first: one ends only once the books have its coin as spent.
    const claims = await store.db
      .selectFrom("spend_claims")
      .innerJoin("spends", "spends.id", "spend_id")
      .select(["claim", "id", "root_id"])
      .where("spend_claims.guarded_id", "=", id)
      .execute();
    const lines = new Map(claims.map((claim) => [claim.claim, lineOf(claim)]));
    const holdings = await holdingsOf(
      store.db,
      { id: wallet_id, network, handle },
      txids && [...new Set(txids)],
    );
    const held = await frozenDeposits(store.db, cosigner, this.wallet);
    const doomed = await this.#beingReplaced();
    return holdings.map(
      ({ coin: name, sats, branch, position, confirmations, leaving, immature, spendable }) => {
        const [txid, line] = [txidOf({ name }), lines.get(name)];
        const [chain, confirmed, frozen] = [
          CHAIN_CODES[branch] as number,
          confirmations > 0,
          held.has(txid),
        ];
        const free = spendable && !frozen && line === undefined && (confirmed || !doomed.has(txid));
        return { name, sats, chain, position, confirmed, leaving, immature, frozen, line, free };
      },
    );
  }

  openSpends(): Promise<Spend[]> {
    return openSpendsOf(this.#parts.store.db, this.wallet.id);
  }

  /** Our transactions whose change would vanish with them. */
  async #beingReplaced(): Promise<Set<string | null>> {
    const open = await this.openSpends();
    const replaced = new Set(open.map(({ replaces_id }) => replaces_id));
    return new Set(open.filter(({ id }) => replaced.has(id)).map(({ hash }) => hash));
  }

  /** Where each output is in this wallet. An address that Belfry does not watch is nobody's change. */
  async placesOf(outputs: Output[]): Promise<(Place | undefined)[]> {
    const prints = outputs.map(({ script }) => fingerprintOf(script));
    const rows = await lookUp(this.#parts.store, "wallet_scripts", prints);
    return outputs.map(({ script }) => {
      const row = rows.find(
        (one) => one.wallet_id === this.wallet.wallet_id && script.equals(one.script),
      );
      return row && { chain: CHAIN_CODES[row.branch] as number, position: row.position };
    });
  }

  /** The position after the last that was ever paid, and after the last that a block shows as paid. */
  async frontier(chain: number): Promise<{ seen: number; mined: number }> {
    const { wallet_id } = this.wallet;
    const coins = this.#parts.store.db
      .selectFrom("wallet_coins as own")
      .select("position")
      .where((eb) => eb.and({ wallet_id, branch: CHAIN_CODES.indexOf(chain) }))
      .orderBy("position", "desc")
      .limit(1);
    const mined = coins.where((eb) =>
      eb(
        eb
          .selectFrom("wallet_transactions as maker")
          .select("state")
          .whereRef("maker.hash", "=", "own.txid")
          .whereRef("maker.wallet_id", "=", "own.wallet_id"),
        "=",
        "confirmed",
      ),
    );
    const after = async (query: typeof coins): Promise<number> =>
      ((await query.executeTakeFirst())?.position ?? -1) + 1;
    return { seen: await after(coins), mined: await after(mined) };
  }

  /** An address, once Belfry is watching it. */
  async watched(place: Place): Promise<Lock> {
    const lock = lockAt(this.keys, place);
    if ((await this.placesOf([{ sats: 0n, script: lock.script }]))[0]) return lock;
    const query = this.#parts.store.db
      .selectFrom("wallets")
      .selectAll()
      .where("id", "=", this.wallet.wallet_id);
    const books: Wallet = await query.executeTakeFirstOrThrow();
    const used = { branch: CHAIN_CODES.indexOf(place.chain), position: place.position };
    await advance(this.#parts, books, [used], { now: true });
    return lock;
  }

  /** A spend that comes to nothing uses no address up, so change never runs past a recovery's gap. */
  async nextChange(type: AddressType): Promise<Lock> {
    const chain = chainOf(type, "change");
    const open = await this.openSpends();
    const places = await this.placesOf(open.flatMap((spend) => outputsOf(bodyOf(spend).unsigned)));
    const taken = new Set(
      places.flatMap((place) => (place?.chain === chain ? place.position : [])),
    );
    const { mined } = await this.frontier(chain);
    let position = mined;
    while (taken.has(position) && position < mined + LONGEST_GAP - 1) position++;
    return this.watched({ chain, position });
  }
}
