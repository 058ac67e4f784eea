import { z } from "zod";
import { announce, type Caller } from "../../../core/accounts/index.ts";
import { Refusal } from "../../../core/http/refusal.ts";
import { parseColumn } from "../../../core/store/columns.ts";
import { addressOf } from "../../../lib/bitcoin/addresses.ts";
import {
  type AddressType,
  chainOf,
  chainStepOf,
  chainsOf,
} from "../../../lib/bitcoin/chain-codes.ts";
import type { NetworkName } from "../../../lib/bitcoin/networks.ts";
import { type Output, outputsOf } from "../../../lib/bitcoin/transaction.ts";
import {
  type AddressPath,
  type DerivedAddress,
  deriveAddress,
  type Keys,
} from "../../../lib/bitcoin/two-of-three.ts";
import {
  advance,
  fingerprintOf,
  holdingsOf,
  lookUp,
  nextUnused,
  watchedWallets,
} from "../../wallets/index.ts";
import { type GuardedWallet, layoutOf, quotedName } from "../guarded-wallets.ts";
import { type CosignerParts, writeLocked } from "../parts.ts";
import { frozenDeposits } from "../screening.ts";
import { openSpendsOf, rootIdOf, type Spend } from "../spends.ts";
import type { Coin } from "./transaction.ts";

/**
 * The most addresses in a row that may be issued without a confirmed payment. Recovery scans this
 * far.
 */
export const GAP_LIMIT = 100;

export interface OwnCoin extends Coin {
  confirmed: boolean;
  /** Set while a transaction in the mempool spends it. */
  leaving: boolean;
  immature: boolean;
  frozen: boolean;
  /** The root id of the spend that has reserved it. */
  rootId: number | undefined;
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
    const { store, cosigner } = this.#parts;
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
    return holdings.map(
      ({ coin: name, sats, branch, position, confirmations, leaving, immature, spendable }) => {
        const [txid, rootId] = [txidOf({ name }), rootIds.get(name)];
        const [chain, confirmed, frozen] = [
          this.#chains[branch] as number,
          confirmations > 0,
          held.has(txid),
        ];
        const free =
          spendable && !frozen && rootId === undefined && (confirmed || !beingReplaced.has(txid));
        return { name, sats, chain, position, confirmed, leaving, immature, frozen, rootId, free };
      },
    );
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

  /** An abandoned spend's change address is reused, so that change stays within the gap limit. */
  async nextChange(type: AddressType): Promise<DerivedAddress> {
    const chain = this.chainFor(type, "change");
    const open = await this.openSpends();
    const paths = await this.pathsOf(
      open.flatMap((spend) => outputsOf(spendBodyOf(spend).unsigned)),
    );
    const taken = new Set(paths.flatMap((path) => (path?.chain === chain ? path.position : [])));
    const { mined } = await this.nextUnused(chain);
    let position = mined;
    while (taken.has(position) && position < mined + GAP_LIMIT - 1) position++;
    return this.watchAddress({ chain, position });
  }
}

/** Issues the next receiving address. It is watched before anyone can learn of it. */
export async function issueAddress(
  parts: CosignerParts,
  caller: Caller,
  wallet: GuardedWallet,
  type: AddressType,
  label: string | null,
) {
  const walletCoins = new WalletCoins(parts, wallet);
  const chain = walletCoins.chainFor(type, "receive");
  for (;;) {
    const { last } = await parts.store.db
      .selectFrom("guarded_addresses")
      .select((eb) => eb.fn.max<number | null>("position").as("last"))
      .where((eb) => eb.and({ guarded_id: wallet.id, chain }))
      .executeTakeFirstOrThrow();
    const { seen, mined } = await walletCoins.nextUnused(chain);
    const position = Math.max((last ?? -1) + 1, seen);
    if (position - mined >= GAP_LIMIT) {
      throw new Refusal(
        409,
        `The last ${GAP_LIMIT} ${type} addresses have no confirmed payment, and a recovery would look no further. Use one of those.`,
      );
    }
    const { script } = await walletCoins.watchAddress({ chain, position });
    const address = (await addressOf(script, wallet.network as NetworkName)) as string;
    const issued = await writeLocked(parts, async (tx) => {
      const row = await tx.db
        .insertInto("guarded_addresses")
        .values({
          guarded_id: wallet.id,
          chain,
          position,
          address,
          label,
          created_at: parts.clock.now(),
        })
        .onConflict((conflict) => conflict.doNothing())
        .returningAll()
        .executeTakeFirst();
      const title = `Wallet ${quotedName(wallet)} has a new address, ${address}`;
      const data = {
        guardedWalletId: wallet.id,
        address,
        chain: chainStepOf(chain),
        index: position,
      };
      if (row)
        await announce(tx, parts, caller, {
          type: "guard.address_issued",
          network: wallet.network,
          title,
          data,
        });
      return row;
    });
    if (issued) return issued;
  }
}
