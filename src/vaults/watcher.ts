import type { Runtime } from "../base/loop.ts";
import type { Hash } from "../bitcoin/bytes.ts";
import type { NetworkName } from "../bitcoin/networks.ts";
import { splitOutpoint } from "../bitcoin/transaction.ts";
import type { SeenTx } from "../chain/source.ts";
import type { Move, Scene, Verdict, Watcher } from "../chain/watcher.ts";
import { announceMove } from "../notify/block-events.ts";
import type { Store, Tx } from "../store/store.ts";
import { followMove, type Hit, recordHits } from "./alerts.ts";
import { findMatches } from "./key-index.ts";
import type { Presence } from "./presence.ts";

export interface WatcherParts extends Runtime {
  store: Store;
  network: NetworkName;
  /** Whether a trigger only counts when it spends its commitment. */
  withCommitments: boolean;
  presence(): Presence;
}

/** Looks transactions up in the index of watched txids and outpoints. */
export class VaultWatcher implements Watcher {
  readonly #parts: WatcherParts;

  constructor(parts: WatcherParts) {
    this.#parts = parts;
  }

  async inspect(transactions: SeenTx[], scene: Scene): Promise<Verdict> {
    const { store, network, clock, log, withCommitments } = this.#parts;
    const hits: Hit[] = [];
    const undecided = new Set<Hash>();
    for (const { watchId, transaction, parent } of await findMatches(
      store,
      network,
      transactions,
    )) {
      const { txid, spends } = transaction;
      const parents = spends?.map((spent) => splitOutpoint(spent).txid);
      if (!withCommitments || !parent || parents?.includes(parent)) hits.push({ watchId, txid });
      else if (!parents) undecided.add(txid);
    }
    const record = async (tx: Tx): Promise<void> => {
      const opened = await recordHits(tx, hits, { network, scene, now: clock.now() });
      this.#parts.presence().expect();
      const where = scene.block ? `block ${scene.block.height}` : "the mempool";
      if (opened > 0)
        log.warn(`A vault is being opened on ${network}, in ${where}: ${opened} alert(s).`);
    };
    return { record: hits.length > 0 ? record : undefined, undecided: [...undecided] };
  }

  async moved(tx: Tx, move: Move): Promise<void> {
    const { network, clock } = this.#parts;
    if (move.rewound) this.#parts.presence().expect();
    await announceMove(tx, network, move, clock.now());
    await followMove(tx, network, move, clock.now());
  }

  looked(): void {
    this.#parts.presence().looked();
  }
}
