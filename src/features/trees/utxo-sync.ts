import type { Source } from "../../core/chain/sources/source.ts";
import { Loop } from "../../core/scheduler/loop.ts";
import type { Context } from "../../core/store/store.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import { MINUTE } from "../../lib/clock.ts";
import { recordSighting, type SightingParts } from "./sightings.ts";
import { Steps } from "./steps.ts";
import { attachedTrees, planner, type TreeRow } from "./trees.ts";

export interface UtxoSyncParts extends Context, SightingParts {
  network: NetworkName;
  sources: Source[];
}

/** Records the openings that a node's unspent coins prove. A coin's absence is not taken as proof. */
async function syncFromUtxos(parts: UtxoSyncParts, treeRow: TreeRow, node: Source): Promise<void> {
  const { store, secret } = parts;
  const openings = await new Steps(store.db, secret, treeRow).openings();
  const { height: tip, position } = await (await planner()).survey(openings, node);
  if ((await node.tip()).height !== tip) throw new Error("a block came in between");
  for (const { step, depth } of position?.path.slice(1) ?? []) {
    const height = tip - (depth ?? 0) + 1;
    const hash = depth && (await node.hashAt(height, "spare"));
    if (!hash) continue;
    const sighting = { watchId: treeRow.watch_id, txid: step.txid, coins: [] };
    await store.write((tx) =>
      recordSighting(tx, parts, sighting, { block: { hash, height }, past: true }),
    );
  }
}

/** A node without indexes looks back only a week. This finds a new tree's coins however long ago they moved. */
export function utxoSyncLoop(parts: UtxoSyncParts): Loop {
  const { store, network, sources } = parts;
  const nodes = sources.filter((source) => source.unspent);
  return new Loop(parts, {
    purpose: `find the coins of a new tree on ${network}`,
    period: () => MINUTE,
    async step() {
      if (nodes.length === 0) return;
      const fresh = attachedTrees(store.db).where((eb) => eb.and({ network, surveyed: 0 }));
      for (const treeRow of await fresh.execute()) {
        await Promise.any(nodes.map((node) => syncFromUtxos(parts, treeRow, node))).catch(
          (all: AggregateError) => Promise.reject(all.errors[0]),
        );
        await store.write((tx) =>
          tx.db.updateTable("trees").set({ surveyed: 1 }).where("id", "=", treeRow.id).execute(),
        );
      }
    },
  });
}
