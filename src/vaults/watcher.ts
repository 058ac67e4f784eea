import { inBatches } from "../base/batches.ts";
import type { Runtime } from "../base/loop.ts";
import { type Hash, hashFromWire } from "../bitcoin/bytes.ts";
import type { NetworkName } from "../bitcoin/networks.ts";
import type { SeenTx } from "../chain/source.ts";
import type { Move, Scene, Verdict, Watcher } from "../chain/watcher.ts";
import { asBuffer, type Store, type Tx } from "../store/store.ts";
import { followMove, type Hit, recordHits } from "./alerts.ts";

export interface WatcherParts extends Runtime {
  store: Store;
  network: NetworkName;
  /** Whether a trigger only counts when it spends its commitment. */
  withCommitments: boolean;
  looked(): void;
}

/** Looks transactions up in the index of watched txids and outpoints. */
export class VaultWatcher implements Watcher {
  readonly #parts: WatcherParts;

  constructor(parts: WatcherParts) {
    this.#parts = parts;
  }

  async inspect(transactions: SeenTx[], scene: Scene): Promise<Verdict> {
    const { network, clock, log, withCommitments } = this.#parts;
    const matches = await this.#lookUp(transactions.flatMap(keysOf));
    if (matches.length === 0) return { undecided: [] };

    const byKey = new Map<string, SeenTx>();
    for (const transaction of transactions) {
      for (const key of keysOf(transaction)) byKey.set(key.toString("latin1"), transaction);
    }
    const hits: Hit[] = [];
    const undecided = new Set<Hash>();
    for (const { key, watch_id: watchId, parent } of matches) {
      const { txid, spends } = byKey.get(asBuffer(key).toString("latin1")) as SeenTx;
      const commitment = withCommitments && parent ? asBuffer(parent).toString("hex") : undefined;
      if (commitment && !spends) undecided.add(txid);
      else if (
        !commitment ||
        spends?.some((spent) => hashFromWire(spent.subarray(0, 32)) === commitment)
      ) {
        hits.push({ watchId, txid });
      }
    }
    const record = async (tx: Tx): Promise<void> => {
      const opened = await recordHits(tx, hits, { network, scene, now: clock.now() });
      const where = scene.block ? `block ${scene.block.height}` : "the mempool";
      if (opened > 0)
        log.warn(`A vault is being opened on ${network}, in ${where}: ${opened} alert(s).`);
    };
    return { record: hits.length > 0 ? record : undefined, undecided: [...undecided] };
  }

  moved(tx: Tx, move: Move): Promise<void> {
    return followMove(tx, this.#parts.network, move);
  }

  looked(): void {
    this.#parts.looked();
  }

  async #lookUp(keys: Buffer[]) {
    const { store, network } = this.#parts;
    // The network is checked here, or the database might set out from its index and not the keys'.
    const rows = await inBatches(keys, (batch) =>
      store.db
        .selectFrom("watch_keys")
        .innerJoin("watches", "watches.id", "watch_keys.watch_id")
        .select(["key", "watch_id", "parent", "network"])
        .where("key", "in", batch)
        .execute(),
    );
    return rows.filter((row) => row.network === network);
  }
}

function keysOf({ txid, spends = [] }: SeenTx): Buffer[] {
  return [Buffer.from(txid, "hex"), ...spends];
}
