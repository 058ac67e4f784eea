import { z } from "zod";
import { Refusal } from "../../../core/http/refusal.ts";
import { parseColumn } from "../../../core/store/columns.ts";
import { sum } from "../../../lib/amounts.ts";
import { inBatches } from "../../../lib/batches.ts";
import { type AddressType, chainOf, chainsOf } from "../../../lib/bitcoin/chain-codes.ts";
import { type Output, outputsOf } from "../../../lib/bitcoin/transaction.ts";
import {
  type AddressPath,
  type DerivedAddress,
  deriveAddress,
  type Keys,
} from "../../../lib/bitcoin/two-of-three.ts";
import type { Millis } from "../../../lib/clock.ts";
import {
  advance,
  type CoinRecord,
  coinsMadeBy,
  coinsNamed,
  fingerprintOf,
  type Holding,
  holdingsOf,
  lookUp,
  nextUnused,
  paymentsTo,
  watchedWallets,
} from "../../wallets/index.ts";
import { type GuardedWallet, layoutOf } from "../guarded-wallets.ts";
import type { CosignerParts } from "../parts.ts";
import { frozenDeposits } from "../screening.ts";
import { openSpendsOf, rootIdOf, type Spend } from "../spends.ts";
import { reservationsOf } from "./reservations.ts";
import type { Coin } from "./transaction.ts";

/**
 * The most addresses in a row that may be issued without a confirmed payment. Recovery scans this
 * far.
 */
export const GAP_LIMIT = 100;

export interface OwnCoin extends Coin, Pick<Holding, "confirmations" | "block"> {
  confirmed: boolean;
  /** Set while a transaction in the mempool spends it. */
  leaving: boolean;
  immature: boolean;
  frozen: boolean;
  /** The root id of the spend that has reserved it. */
  rootId: number | undefined;
  /** Set while a member has reserved it. */
  reservedUntil: Millis | undefined;
  /** Whether an ordinary payment may take it. */
  free: boolean;
}

/** A Bitcoin spend's `body`. The coins come from Belfry's records, never from a submitted PSBT. */
const bodySchema = z.object({
  unsigned: z.string(),
  coins: z.array(
    z.object({ name: z.string(), sats: z.string(), chain: z.number(), position: z.number() }),
  ),
});
export type SpendBody = z.infer<typeof bodySchema>;

export function spendBodyOf({ body }: { body: string }): { unsigned: Buffer; coins: Coin[] } {
  const { unsigned, coins } = parseColumn(bodySchema, body, "spends.body");
  return {
    unsigned: Buffer.from(unsigned, "hex"),
    coins: coins.map((coin) => ({ ...coin, sats: BigInt(coin.sats) })),
  };
}

export const txidOf = ({ name }: { name: string }): string => name.slice(0, 64);

/** One guarded wallet's coins and addresses, read from the tables of its watched wallet. */
export class WalletCoins {
  readonly wallet: GuardedWallet;
  readonly keys: Keys;
  readonly #parts: CosignerParts;
  /** The chain code of each branch of the watched wallet. */
  readonly #chains: number[];

  constructor(parts: CosignerParts, wallet: GuardedWallet) {
    this.#parts = parts;
    this.wallet = wallet;
    this.keys = wallet.terms.keys;
    this.#chains = chainsOf(layoutOf(wallet));
  }

  /** Throws if the wallet's layout has no addresses of this type. */
  chainFor(type: AddressType, purpose: "receive" | "change"): number {
    const chain = chainOf(type, purpose, layoutOf(this.wallet));
    if (this.#chains.includes(chain)) return chain;
    const field = purpose === "change" ? "changeType" : "type";
    throw new Refusal(400, `${field}: a wallet of the standard layout has only p2wsh addresses`);
  }

  /** The coins that no confirmed transaction has spent. With `txids`, only the outputs of those. */
  async list(txids?: string[]): Promise<OwnCoin[]> {
    const { store, cosigner, clock } = this.#parts;
    const { id, wallet_id, network, handle } = this.wallet;
    // Read the claims before the coins. A claim is released only after its coin is recorded as
    // spent, so in this order a spent coin never looks free.
    const claims = await store.db
      .selectFrom("spend_claims")
      .innerJoin("spends", "spends.id", "spend_id")
      .select(["claim", "id", "root_id"])
      .where("spend_claims.guarded_id", "=", id)
      .execute();
    const rootIds = new Map(claims.map((claim) => [claim.claim, rootIdOf(claim)]));
    const holdings = await holdingsOf(
      store.db,
      { id: wallet_id, network, handle },
      txids && [...new Set(txids)],
    );
    const held = await frozenDeposits(store.db, cosigner, this.wallet);
    const beingReplaced = await this.#beingReplaced();
    const reservations = await reservationsOf(store.db, id, clock.now());
    const reserved = new Map(reservations.map(({ coin, expires_at }) => [coin, expires_at]));
    return holdings.map((holding) => {
      const { coin: name, sats, position, confirmations, block, leaving, immature } = holding;
      const [txid, confirmed] = [txidOf({ name }), confirmations > 0];
      const [frozen, rootId, reservedUntil] = [
        held.has(txid),
        rootIds.get(name),
        reserved.get(name),
      ];
      const isTaken = frozen || rootId !== undefined || reservedUntil !== undefined;
      const free = holding.spendable && !isTaken && (confirmed || !beingReplaced.has(txid));
      const chain = this.#chains[holding.branch] as number;
      // Spreading would take several times as long, and a wallet may have tens of thousands.
      return {
        name,
        sats,
        chain,
        position,
        confirmations,
        block,
        confirmed,
        leaving,
        immature,
        frozen,
        rootId,
        reservedUntil,
        free,
      };
    });
  }

  #byName(records: CoinRecord[]): Map<string, Coin & Output> {
    return new Map(
      records.map(({ coin: name, sats, branch, position, script }) => {
        const chain = this.#chains[branch] as number;
        return [name, { name, sats: BigInt(sats), chain, position, script: Buffer.from(script) }];
      }),
    );
  }

  /** Those of these outpoints that were ever the wallet's, spent or not. */
  async everHeld(names: string[]): Promise<Map<string, Coin & Output>> {
    return this.#byName(await coinsNamed(this.#parts.store.db, this.wallet.wallet_id, names));
  }

  /** The wallet's outputs of a transaction, spent or not. */
  async madeBy(txid: string): Promise<Map<string, Coin & Output>> {
    return this.#byName(await coinsMadeBy(this.#parts.store.db, this.wallet.wallet_id, txid));
  }

  /** All that was paid to one address, and those of its coins that no block has spent. */
  async at({ chain, position }: AddressPath): Promise<{ received: bigint; coins: OwnCoin[] }> {
    const address = { branch: this.#chains.indexOf(chain), position };
    const payments = await paymentsTo(this.#parts.store.db, this.wallet.wallet_id, address);
    const coins = await inBatches(payments, (batch) => this.list(batch.map(({ txid }) => txid)));
    const own = coins.filter((coin) => coin.chain === chain && coin.position === position);
    return {
      received: sum(payments.map(({ sats }) => BigInt(sats))),
      coins: [...new Map(own.map((coin) => [coin.name, coin])).values()],
    };
  }

  openSpends(): Promise<Spend[]> {
    return openSpendsOf(this.#parts.store.db, this.wallet.id);
  }

  /** The txids of our spends that have a pending replacement. Their change may never exist. */
  async #beingReplaced(): Promise<Set<string | null>> {
    const open = await this.openSpends();
    const replaced = new Set(open.map(({ replaces_id }) => replaces_id));
    return new Set(open.filter(({ id }) => replaced.has(id)).map(({ hash }) => hash));
  }

  /**
   * Each output's path in this wallet. An address that Belfry does not watch never counts as
   * change.
   */
  async pathsOf(outputs: Output[]): Promise<(AddressPath | undefined)[]> {
    const fingerprints = outputs.map(({ script }) => fingerprintOf(script));
    const rows = await lookUp(this.#parts.store, "wallet_scripts", fingerprints);
    return outputs.map(({ script }) => {
      const row = rows.find(
        (one) => one.wallet_id === this.wallet.wallet_id && script.equals(one.script),
      );
      return row && { chain: this.#chains[row.branch] as number, position: row.position };
    });
  }

  nextUnused(chain: number): Promise<{ seen: number; mined: number }> {
    return nextUnused(this.#parts.store.db, this.wallet.wallet_id, this.#chains.indexOf(chain));
  }

  /** Derives an address, and makes sure that Belfry watches it. */
  async watchAddress(path: AddressPath): Promise<DerivedAddress> {
    const address = deriveAddress(this.keys, path);
    if ((await this.pathsOf([{ sats: 0n, script: address.script }]))[0]) return address;
    const query = watchedWallets(this.#parts.store.db).where("id", "=", this.wallet.wallet_id);
    const watched = await query.selectAll().executeTakeFirstOrThrow();
    const used = { branch: this.#chains.indexOf(path.chain), position: path.position };
    await advance(this.#parts, watched, [used], { now: true });
    return address;
  }

  /**
   * The scripts for `count` outputs of change. An abandoned spend's address is reused, and so are
   * these among themselves if need be, so that change stays within the gap limit.
   */
  async nextChange(type: AddressType, count = 1): Promise<Buffer[]> {
    const chain = this.chainFor(type, "change");
    const open = await this.openSpends();
    const paths = await this.pathsOf(
      open.flatMap((spend) => outputsOf(spendBodyOf(spend).unsigned)),
    );
    const taken = new Set(paths.flatMap((path) => (path?.chain === chain ? path.position : [])));
    const { mined } = await this.nextUnused(chain);
    const inReach = Array.from({ length: GAP_LIMIT }, (_, n) => mined + n);
    const unused = inReach.filter((position) => !taken.has(position));
    const positions = unused.length > 0 ? unused.slice(0, count) : inReach.slice(-1);
    const scripts: Buffer[] = [];
    // The farthest comes first, since watching it covers the others.
    for (const position of positions.toReversed())
      scripts.unshift((await this.watchAddress({ chain, position })).script);
    return Array.from({ length: count }, (_, n) => scripts[n % scripts.length] as Buffer);
  }
}
