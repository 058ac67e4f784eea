import type { Runtime } from "../base/loop.ts";
import type { Hash } from "../bitcoin/bytes.ts";
import type { NetworkName } from "../bitcoin/networks.ts";
import { splitOutpoint } from "../bitcoin/transaction.ts";
import type { Lookout, Sight } from "../chain/lookouts.ts";
import type { Move, Verdict } from "../chain/watcher.ts";
import { announceMove } from "../notify/block-events.ts";
import type { Tx } from "../store/store.ts";
import { followMove, type Hit, recordHits } from "./alerts.ts";
import type { Presence } from "./presence.ts";
import type { Responder } from "./responder.ts";

export interface WatcherParts extends Runtime {
  responder: Responder;
  network: NetworkName;
  /** Whether a trigger only counts when it spends its commitment. */
  withCommitments: boolean;
  presence: Presence;
}

/** Turns what trips a vault's watch into alerts. */
export class VaultWatcher implements Lookout {
  readonly #parts: WatcherParts;

  constructor(parts: WatcherParts) {
    this.#parts = parts;
  }

  async inspect({ matches, scene }: Sight): Promise<Verdict> {
    const { responder, network, clock, log, withCommitments } = this.#parts;
    const hits: Hit[] = [];
    const undecided = new Set<Hash>();
    for (const { watchId, purpose, transaction, parent } of matches) {
      if (purpose !== "vault") continue;
      const { txid, spends } = transaction;
      const parents = spends?.map((spent) => splitOutpoint(spent).txid);
      if (!withCommitments || !parent || parents?.includes(parent)) hits.push({ watchId, txid });
      else if (!parents) undecided.add(txid);
    }
    const record = async (tx: Tx): Promise<void> => {
      const opened = await recordHits(tx, hits, { network, scene, responder, now: clock.now() });
      this.#parts.presence.expect();
      const where = scene.block ? `block ${scene.block.height}` : "the mempool";
      if (opened > 0)
        log.warn(`A vault is being opened on ${network}, in ${where}: ${opened} alert(s).`);
    };
    return { record: hits.length > 0 ? record : undefined, undecided: [...undecided] };
  }

  async moved(tx: Tx, move: Move): Promise<void> {
    const { network, clock } = this.#parts;
    if (move.rewound) this.#parts.presence.expect();
    await announceMove(tx, network, move, clock.now());
    await followMove(tx, network, move, clock.now());
  }

  looked(): void {
    this.#parts.presence.looked();
  }
}
