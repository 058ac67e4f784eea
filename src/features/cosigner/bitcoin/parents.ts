import type { Broadcaster } from "../../../core/chain/broadcaster.ts";
import { asBuffer, type Store } from "../../../core/store/store.ts";
import { scanBlock } from "../../../lib/bitcoin/block.ts";
import { scanTransaction } from "../../../lib/bitcoin/transaction.ts";
import { Unanswered } from "../../../lib/errors.ts";
import { depositsIn, updateDeposits, walletTransactions } from "../../wallets/index.ts";
import type { GuardedWallet } from "../guarded-wallets.ts";

/** Fetches the transactions that created a wallet's coins, without witnesses. Each txid is verified. */
export class ParentTransactions {
  readonly #store: Store;
  readonly #broadcaster: Broadcaster;
  /** Cached, because several payments in one block are asked for in a row. */
  #lastBlock = new Map<string, Buffer>();

  constructor(store: Store, broadcaster: Broadcaster) {
    this.#store = store;
    this.#broadcaster = broadcaster;
  }

  /** Any transaction that a source has in its mempool or its index. */
  fetch(txid: string): Promise<Buffer | undefined> {
    return this.#broadcaster.fetch(async (source) => {
      const raw = await source.transaction(txid);
      const found = raw && scanTransaction(raw);
      return found?.txid === txid ? found.stripped : undefined;
    });
  }

  /** A transaction of the wallet. It is stored, so that it is fetched only once. */
  async ofWallet({ wallet_id, network }: GuardedWallet, hash: string): Promise<Buffer> {
    const which = { wallet_id, network, hash };
    const query = depositsIn(this.#store.db)
      .select("body")
      .where((eb) => eb.and(which));
    const kept = (await query.executeTakeFirst())?.body;
    if (kept) return asBuffer(kept);
    const body =
      this.#lastBlock.get(hash) ?? (await this.fetch(hash)) ?? (await this.#fromItsBlock(which));
    if (!body)
      throw new Unanswered(
        `No source has the transaction ${hash}, which a signer needs to check its coins.`,
      );
    await this.#store.write((tx) =>
      updateDeposits(tx, { body })
        .where((eb) => eb.and(which))
        .execute(),
    );
    return body;
  }

  async #fromItsBlock(which: {
    wallet_id: number;
    network: string;
    hash: string;
  }): Promise<Buffer | undefined> {
    const query = walletTransactions(this.#store.db);
    const block = (await query.where((eb) => eb.and(which)).executeTakeFirst())?.block_hash;
    if (!block) return undefined;
    return this.#broadcaster.fetch(async (source) => {
      const bytes = await source.block?.(block, "spare");
      if (bytes)
        this.#lastBlock = new Map(
          scanBlock(bytes).transactions.map(({ txid, stripped }) => [txid, stripped]),
        );
      return this.#lastBlock.get(which.hash);
    });
  }
}
