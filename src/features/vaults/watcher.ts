import { itemsOfWatches } from "../../core/chain/index/key-index.ts";
import type { ChainListener, SeenBatch } from "../../core/chain/listeners.ts";
import type { WatchedItem } from "../../core/chain/sources/source.ts";
import type { Inspection, Move, SeenIn } from "../../core/chain/watcher.ts";
import { announceMove } from "../../core/delivery/block-events.ts";
import type { Runtime } from "../../core/scheduler/loop.ts";
import type { Store, Tx } from "../../core/store/store.ts";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import { splitOutpoint } from "../../lib/bitcoin/transaction.ts";
import { followMove, type Hit, recordHits } from "./alerts.ts";
import type { Presence } from "./presence.ts";
import type { Responder } from "./responder.ts";

export interface WatcherParts extends Runtime {
  store: Store;
  responder: Responder;
  network: NetworkName;
  /** Whether a trigger only counts when it spends its commitment. */
  withCommitments: boolean;
  presence: Presence;
}

/** Opens or continues an alert for each hit. */
export type Ring = (tx: Tx, hits: Hit[], seenIn: SeenIn) => Promise<void>;

/** Turns what trips a vault's watch into alerts. */
export class VaultWatcher implements ChainListener {
  readonly #parts: WatcherParts;

  constructor(parts: WatcherParts) {
    this.#parts = parts;
  }

  async inspect({ matches, seenIn }: SeenBatch): Promise<Inspection> {
    const { withCommitments } = this.#parts;
    const hits: Hit[] = [];
    const undecided = new Set<Hash>();
    for (const { watchId, purpose, transaction, parent } of matches) {
      if (purpose !== "vault") continue;
      const { txid, spends } = transaction;
      const parents = spends?.map((spent) => splitOutpoint(spent).txid);
      if (!withCommitments || !parent || parents?.includes(parent)) hits.push({ watchId, txid });
      else if (!parents) undecided.add(txid);
    }
    const record = (tx: Tx): Promise<void> => this.ring(tx, hits, seenIn);
    return { record: hits.length > 0 ? record : undefined, undecided: [...undecided] };
  }

  readonly ring: Ring = async (tx, hits, seenIn) => {
    const { responder, network, clock, log, presence } = this.#parts;
    const opened = await recordHits(tx, hits, { network, seenIn, responder, now: clock.now() });
    presence.expect();
    const where = seenIn.block ? `block ${seenIn.block.height}` : "the mempool";
    if (opened > 0)
      log.warn(`A vault is being opened on ${network}, in ${where}: ${opened} alert(s).`);
  };

  async moved(tx: Tx, move: Move): Promise<void> {
    const { network, clock } = this.#parts;
    if (move.rewound) this.#parts.presence.expect();
    await announceMove(tx, network, move, clock.now());
    await followMove(tx, network, move, clock.now());
  }

  /** The oldest vaults first, so that newcomers cannot crowd them out. */
  async watched(most: number): Promise<WatchedItem[]> {
    const { store, network } = this.#parts;
    const unspent = store.db
      .selectFrom("watches")
      .select("id")
      .where("network", "=", network)
      .where("purpose", "=", "vault")
      .where(({ not, exists, selectFrom }) =>
        not(
          exists(
            selectFrom("alerts")
              .select("alerts.id")
              .whereRef("watch_id", "=", "watches.id")
              .where((eb) => eb.and({ spend: "confirmed", hearsay: 0 })),
          ),
        ),
      );
    const ids = (await unspent.orderBy("id").limit(most).execute()).map(({ id }) => id);
    return itemsOfWatches(store.db, ids, most);
  }

  looked(): void {
    this.#parts.presence.looked();
  }
}
