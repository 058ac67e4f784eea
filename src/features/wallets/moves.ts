import type { Move } from "../../core/chain/watcher.ts";
import type { Tx } from "../../core/store/store.ts";
import { inBatches } from "../../lib/batches.ts";
import type { Millis } from "../../lib/clock.ts";
import { type Entry, factsOf } from "./entry.ts";
import { Ledger } from "./ledger.ts";

function reorged(entry: Entry): Entry {
  const unplaced = factsOf(entry).kind === "bitcoin" && { block_hash: null, height: null };
  return { ...entry, ...unplaced, state: "reorged" };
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
    const lost = ledger.entries.where("state", "=", "confirmed").where("height", ">", rewound.to);
    for (const entry of ledger.hold(await lost.orderBy("id").execute())) {
      ledger.remember(entry);
      ledger.set(reorged(entry));
    }
  }
  if (patience !== undefined) {
    const below = (connected.at(-1)?.height ?? 0) - patience;
    const left = ledger.entries.where("state", "=", "pending").where("height", "<", below);
    for (const entry of ledger.hold(await left.execute())) ledger.set(reorged(entry));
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
    const entry = ledger.get(sighting);
    if (!entry) continue;
    const { block_hash, at, facts } = sighting;
    const place = { block_hash, height: heights.get(block_hash) as number, at, replaced_by: null };
    ledger.set({ ...entry, ...place, state: "confirmed", facts: facts ?? entry.facts });
  }
  await ledger.commit();
}
