import { isDeepStrictEqual } from "node:util";
import { confirmationIn, tipHeightOf } from "../../core/chain/tracker/status.ts";
import type { Move, SeenIn } from "../../core/chain/watcher.ts";
import { type Tx, takeLock } from "../../core/store/store.ts";
import { batches, inBatches } from "../../lib/batches.ts";
import type { Millis } from "../../lib/clock.ts";
import { updateAlerts } from "./alerts.ts";
import { announceChanges } from "./announcements.ts";
import { queueDeposits } from "./guarded.ts";
import { postHighValues } from "./high-value.ts";
import { walletsById } from "./wallet.ts";
import {
  factsOf,
  keyOf,
  type SeenAt,
  sighted,
  type TxChange,
  type WalletTx,
  type WalletTxKey,
  walletTransactions,
} from "./wallet-tx.ts";

const CHANGING = [
  "state",
  "block_hash",
  "height",
  "at",
  "news",
  "signed",
  "facts",
  "replaced_by",
] as const;

/**
 * One write's changes to one network's wallet transactions. Only the net effect is stored and
 * announced.
 */
export class Ledger {
  readonly #tx: Tx;
  readonly #network: string;
  readonly #now: Millis;
  readonly #stored = new Map<string, WalletTx>();
  readonly #changed = new Map<string, WalletTx>();
  readonly #elsewhere: (WalletTx & { block_hash: string; height: number })[] = [];

  /** From here to the end of the transaction, nobody else changes or deletes a wallet. */
  static async open(tx: Tx, network: string, now: Millis): Promise<Ledger> {
    await takeLock(tx, "events");
    return new Ledger(tx, network, now);
  }

  private constructor(tx: Tx, network: string, now: Millis) {
    this.#tx = tx;
    this.#network = network;
    this.#now = now;
  }

  /** A query for this network's transactions, to be narrowed and given to `hold`. */
  get walletTxs() {
    return walletTransactions(this.#tx.db).where("network", "=", this.#network);
  }

  hold(rows: (WalletTx & { id: number })[]): WalletTx[] {
    return rows.map(({ id: _, ...walletTx }) => {
      this.#stored.set(keyOf(walletTx), walletTx);
      return walletTx;
    });
  }

  async load(keys: Pick<WalletTxKey, "hash">[]): Promise<void> {
    const hashes = [...new Set(keys.map(({ hash }) => hash))];
    const all = walletTransactions(this.#tx.db);
    // With the network in the query, SQLite would take the index by state.
    const rows = await inBatches(hashes, (batch) => all.where("hash", "in", batch).execute());
    this.hold(rows.filter(({ network }) => network === this.#network));
  }

  get(key: WalletTxKey): WalletTx | undefined {
    return this.#changed.get(keyOf(key)) ?? this.#stored.get(keyOf(key));
  }

  set(walletTx: WalletTx): void {
    this.#changed.set(keyOf(walletTx), walletTx);
  }

  async placeOf({ block, minedAt, stale = false }: SeenIn): Promise<SeenAt> {
    const confirmed = block && (await confirmationIn(this.#tx.db, this.#network, block));
    return { block: confirmed?.block ?? block, minedAt, stale, onBestChain: Boolean(confirmed) };
  }

  see(seen: WalletTxKey & Pick<WalletTx, "news" | "signed" | "facts">, place: SeenAt): void {
    const walletTx = sighted(this.get(seen), { ...seen, network: this.#network }, place, this.#now);
    this.set(walletTx);
    const { block, minedAt = walletTx.at, onBestChain } = place;
    if (!block || onBestChain) return;
    this.remember({
      ...walletTx,
      facts: seen.facts,
      block_hash: block.hash,
      height: block.height,
      at: minedAt,
    });
  }

  /** Remembers that a transaction is in a block off the best chain, which may yet join it. */
  remember(walletTx: WalletTx): void {
    const { block_hash, height } = walletTx;
    if (block_hash !== null && height !== null)
      this.#elsewhere.push({ ...walletTx, block_hash, height });
  }

  async commit(): Promise<void> {
    const [tx, now] = [this.#tx, this.#now];
    const changed = [...this.#changed.values()];
    const wallets = await walletsById(
      tx.db,
      changed.map(({ wallet_id }) => wallet_id),
    );
    const changes = changed.flatMap((after): TxChange[] => {
      const [wallet, before] = [wallets.get(after.wallet_id), this.#stored.get(keyOf(after))];
      if (!wallet || isDeepStrictEqual(before, after)) return [];
      return [{ wallet, before, after, facts: factsOf(after) }];
    });
    for await (const batch of batches(changes)) {
      await tx.db
        .insertInto("wallet_transactions")
        .values(batch.map(({ after }) => after))
        .onConflict((conflict) =>
          conflict
            .columns(["hash", "wallet_id", "network"])
            .doUpdateSet((eb) =>
              Object.fromEntries(CHANGING.map((name) => [name, eb.ref(`excluded.${name}`)])),
            ),
        )
        .execute();
    }
    for await (const batch of batches(
      this.#elsewhere.filter((one) => wallets.has(one.wallet_id)),
    )) {
      const rows = batch.map(({ network, block_hash, wallet_id, hash, height, at, facts }) => {
        const own = factsOf({ facts }).kind === "evm" ? facts : null;
        return { network, block_hash, wallet_id, hash, height, at, facts: own };
      });
      await tx.db
        .insertInto("wallet_sightings")
        .values(rows)
        .onConflict((conflict) => conflict.doNothing())
        .execute();
    }
    if (changes.length === 0) return;
    const tip = await tipHeightOf(tx.db, this.#network);
    await announceChanges(tx, changes, tip, now);
    await updateAlerts(tx, changes, now);
    await queueDeposits(tx, changes, now);
    await postHighValues(tx, changes, tip, now);
  }
}

function reorged(walletTx: WalletTx): WalletTx {
  const unplaced = factsOf(walletTx).kind === "bitcoin" && { block_hash: null, height: null };
  return { ...walletTx, ...unplaced, state: "reorged" };
}

/**
 * Undoes what left the best chain, and confirms what joined it. Where a mempool is not followed,
 * `patience` says for how many blocks a transaction on another branch stays pending.
 */
export async function followMove(
  tx: Tx,
  network: string,
  { rewound, connected }: Move,
  now: Millis,
  patience?: number,
): Promise<void> {
  const ledger = await Ledger.open(tx, network, now);
  if (rewound) {
    const lost = ledger.walletTxs.where("state", "=", "confirmed").where("height", ">", rewound.to);
    for (const walletTx of ledger.hold(await lost.orderBy("id").execute())) {
      ledger.remember(walletTx);
      ledger.set(reorged(walletTx));
    }
  }
  if (patience !== undefined) {
    const below = (connected.at(-1)?.height ?? 0) - patience;
    const left = ledger.walletTxs.where("state", "=", "pending").where("height", "<", below);
    for (const walletTx of ledger.hold(await left.execute())) ledger.set(reorged(walletTx));
  }
  const heights = new Map(connected.map(({ hash, height }) => [hash, height]));
  const sightings = await inBatches([...heights.keys()], (hashes) =>
    tx.db
      .deleteFrom("wallet_sightings")
      .where("network", "=", network)
      .where("block_hash", "in", hashes)
      .returningAll()
      .execute(),
  );
  await ledger.load(sightings);
  for (const sighting of sightings) {
    const walletTx = ledger.get(sighting);
    if (!walletTx) continue;
    const { block_hash, at, facts } = sighting;
    const place = { block_hash, height: heights.get(block_hash) as number, at, replaced_by: null };
    ledger.set({ ...walletTx, ...place, state: "confirmed", facts: facts ?? walletTx.facts });
  }
  await ledger.commit();
}
