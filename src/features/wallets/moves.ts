import type { Move } from "../../core/chain/watcher.ts";
import type { Tx } from "../../core/store/store.ts";
import { inBatches } from "../../lib/batches.ts";
import type { Millis } from "../../lib/clock.ts";
import { Ledger } from "./ledger.ts";
import { factsOf, type WalletTx } from "./wallet-tx.ts";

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
