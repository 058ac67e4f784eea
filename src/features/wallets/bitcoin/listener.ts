import type { ChainListener, SeenBatch } from "../../../core/chain/listeners.ts";
import { type Payment, paymentOf } from "../../../core/chain/sources/history.ts";
import type { SeenTx, WatchedItem } from "../../../core/chain/sources/source.ts";
import { tipOf } from "../../../core/chain/tracker/status.ts";
import type { Inspection, Move, SeenIn } from "../../../core/chain/watcher.ts";
import type { BitcoinChain } from "../../../core/feature.ts";
import { asBuffer, type Db, type Tx } from "../../../core/store/store.ts";
import { batches, groupBy } from "../../../lib/batches.ts";
import type { NetworkName } from "../../../lib/bitcoin/networks.ts";
import { mapScripts, outpointNamed, outputsOf } from "../../../lib/bitcoin/transaction.ts";
import { followMove } from "../ledger.ts";
import { anyWalletOn, walletsById } from "../wallet.ts";
import { book } from "./bookkeeping.ts";
import { holdingsOf } from "./coins.ts";
import { type Following, HistoryScanner } from "./history-scanner.ts";
import { mayPay, mayTouch } from "./prefilter.ts";
import { paymentPresence } from "./presence.ts";
import { advance, findReceipts, fingerprintOf } from "./scripts.ts";
import { lookBackOn } from "./spends.ts";

/** Keys that are derived while a block waits. The history scanner derives and scans the rest. */
const DERIVED_AT_ONCE = 60;

function parsed({ txid, spends = [], stripped, raw }: SeenTx): Payment {
  return paymentOf(txid, spends, stripped ? outputsOf(stripped) : [], raw);
}

/** Records the transactions of one Bitcoin network's wallets. */
export class WalletListener implements ChainListener {
  readonly #parts: Following;
  readonly #historyScanner: HistoryScanner;

  constructor(parts: Following & Pick<BitcoinChain, "track">) {
    this.#parts = parts;
    this.#historyScanner = new HistoryScanner(parts);
    parts.track(paymentPresence(parts, () => this.#historyScanner.hasWallets));
  }

  run(): Promise<void> {
    return this.#historyScanner.run();
  }

  needsBodies(): boolean {
    return this.#historyScanner.hasWallets;
  }

  watched(most: number): Promise<WatchedItem[]> {
    return watchedItems(this.#parts.store.db, this.#parts.network, most);
  }

  async subscriptions(): Promise<WatchedItem[]> {
    const { store, network } = this.#parts;
    const scripts = store.db
      .selectFrom("wallet_scripts")
      .select("script")
      .where("network", "=", network);
    return (await scripts.execute()).map(({ script }) => ({ script: asBuffer(script) }));
  }

  async inspect({ transactions, seenIn }: SeenBatch): Promise<Partial<Inspection>> {
    const { store, network } = this.#parts;
    const shown = transactions.filter(({ spends }) => spends);
    if (shown.length === 0 || !(await anyWalletOn(store.db, network))) return {};
    const touching = (await mayTouch(store, shown, await this.#paying(shown, seenIn))).map(parsed);
    if (touching.length === 0) return {};
    // A look-back names a spend without its contents. It alerts at once, and the contents are
    // requested.
    const unshown = touching.filter(({ outputs }) => outputs.length === 0).map(({ txid }) => txid);
    return {
      record: (tx) => this.#record(tx, touching, seenIn),
      undecided: seenIn.block ? [] : unshown,
      doubted: seenIn.block !== undefined && unshown.length > 0,
    };
  }

  async moved(tx: Tx, move: Move): Promise<void> {
    const { network, clock } = this.#parts;
    await followMove(tx, network, move, clock.now());
    if (!move.rewound) return;
    // Blocks that replace ones from before a watch began count as new, and not as history.
    const { to } = move.rewound;
    const wallets = tx.db.updateTable("wallets").where("network", "=", network);
    await wallets.set({ from_height: to }).where("from_height", ">", to).execute();
  }

  /** One payment may move the gap far enough to show the next. */
  async #paying(transactions: SeenTx[], { block }: SeenIn): Promise<SeenTx[]> {
    const { store, network } = this.#parts;
    for (let left = block ? DERIVED_AT_ONCE : 0; ; ) {
      const paying = await mayPay(store, transactions, ({ stripped }) =>
        stripped ? mapScripts(stripped, fingerprintOf) : [],
      );
      const used = groupBy(
        await findReceipts(store, network, paying.map(parsed)),
        ({ wallet_id }) => wallet_id,
      );
      const before = left;
      for (const wallet of (await walletsById(store.db, [...used.keys()])).values()) {
        if (left > 0)
          left -= await advance(this.#parts, wallet, used.get(wallet.id) ?? [], {
            most: left,
            now: true,
          });
      }
      if (left === before) return paying;
    }
  }

  async #record(tx: Tx, payments: Payment[], seenIn: SeenIn): Promise<void> {
    const { network, clock, secret } = this.#parts;
    const booking = { network, seenIn, now: clock.now(), secret };
    const { place, newCoins } = await book(tx, payments, booking);
    if (newCoins.length === 0) return;
    // What follows the tip, or a block of another branch, has yet to be scanned.
    const tip = await tipOf(tx.db, network);
    const inTurn = place.block && (!place.onBestChain || place.block.hash === tip?.hash);
    if (!inTurn) await lookBackOn(tx, network, newCoins);
  }
}

/** A network's unspent coins and then its scripts, at most `most` of them. Cold wallets come first. */
async function watchedItems(db: Db, network: NetworkName, most: number): Promise<WatchedItem[]> {
  const wallets = db.selectFrom("wallets").where("network", "=", network);
  const paid = await wallets
    .select(["id", "network", "handle"])
    .where(({ exists, selectFrom }) =>
      exists(selectFrom("wallet_coins").select("coin").whereRef("wallet_id", "=", "wallets.id")),
    )
    .orderBy("cold", "desc")
    .orderBy("id")
    .limit(most)
    .execute();
  const items: WatchedItem[] = [];
  for await (const some of batches(paid, 10)) {
    if (items.length >= most) break;
    for (const wallet of some) {
      for (const { coin } of await holdingsOf(db, wallet))
        items.push({ outpoint: outpointNamed(coin) });
    }
  }
  const scripts = await db
    .selectFrom("wallet_scripts")
    .select("script")
    .where("network", "=", network)
    .orderBy("wallet_id")
    .limit(Math.max(most - items.length, 0))
    .execute();
  return [...items, ...scripts.map(({ script }) => ({ script: asBuffer(script) }))].slice(0, most);
}
