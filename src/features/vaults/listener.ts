import { itemsOfWatches } from "../../core/chain/index/key-index.ts";
import type { ChainListener, SeenBatch } from "../../core/chain/listeners.ts";
import type { WatchedItem } from "../../core/chain/sources/source.ts";
import type { Inspection, Move, SeenIn } from "../../core/chain/watcher.ts";
import type { Context, Tx } from "../../core/store/store.ts";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import { splitOutpoint } from "../../lib/bitcoin/transaction.ts";
import { followMove, type Hit, recordHits } from "./alerts.ts";
import type { Responder } from "./responder.ts";

export interface WatcherParts extends Context {
  responder: Responder;
  network: NetworkName;
  /** Whether a trigger only counts when it spends its commitment. */
  withCommitments: boolean;
}

/** Opens or continues an alert for each hit. */
export type RaiseAlerts = (tx: Tx, hits: Hit[], seenIn: SeenIn) => Promise<void>;

export function alertRaiser({
  responder,
  network,
  clock,
  log,
}: Omit<WatcherParts, "withCommitments">): RaiseAlerts {
  return async (tx, hits, seenIn) => {
    const opened = await recordHits(tx, hits, { network, seenIn, responder, now: clock.now() });
    const where = seenIn.block ? `block ${seenIn.block.height}` : "the mempool";
    if (opened > 0)
      log.warn(`A vault is being opened on ${network}, in ${where}: ${opened} alert(s).`);
  };
}

/** Turns what trips a vault's watch into alerts. */
export class VaultListener implements ChainListener {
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
    const record = (tx: Tx): Promise<void> => alertRaiser(this.#parts)(tx, hits, seenIn);
    return { record: hits.length > 0 ? record : undefined, undecided: [...undecided] };
  }

  moved(tx: Tx, move: Move): Promise<void> {
    return followMove(tx, this.#parts.network, move, this.#parts.clock.now());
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
}
