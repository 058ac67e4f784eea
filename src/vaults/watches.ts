import { batches, inBatches } from "../base/batches.ts";
import type { Millis } from "../base/clock.ts";
import type { Hash } from "../bitcoin/bytes.ts";
import { NETWORK_NAMES, type NetworkName } from "../bitcoin/networks.ts";

import type { Keys } from "../chain/source.ts";
import type { Schema } from "../store/schema.ts";
import { asBuffer, type Db, type Tx } from "../store/store.ts";

export interface Addition extends Keys {
  watchId: number;
  /** Set when the watch was made in this transaction, and so has no keys yet. */
  isNew: boolean;
  /** The commitment that the triggers have to spend. */
  parent: Hash | undefined;
}

/** Makes `count` empty watches, and returns their ids. */
export async function createWatches(
  tx: Tx,
  network: NetworkName,
  count: number,
  now: Millis,
): Promise<number[]> {
  const blanks = Array.from({ length: count }, () => ({ network, created_at: now }));
  const rows = await inBatches(blanks, (batch) =>
    tx.db.insertInto("watches").values(batch).returning("id").execute(),
  );
  return rows.map(({ id }) => id).sort((a, b) => a - b);
}

/** Adds keys to watches. Returns the new ones, which need a look-back. */
export async function addKeys(tx: Tx, additions: Addition[]): Promise<Keys[]> {
  const insert = (rows: Schema["watch_keys"][]) =>
    tx.db
      .insertInto("watch_keys")
      .values(rows)
      .onConflict((conflict) => conflict.doNothing());
  const firsts = additions.filter((addition) => addition.isNew);
  for await (const rows of batches(firsts.flatMap(rowsOf))) await insert(rows).execute();

  const added: Keys[] = [...firsts];
  for (const addition of additions.filter(({ isNew }) => !isNew)) {
    const keys = await inBatches(rowsOf(addition), (rows) =>
      insert(rows).returning("key").execute(),
    );
    if (keys.length === 0) continue;
    const txids = keys.filter(({ key }) => key.length === 32);
    // The vault's output goes along even when it is known, as it makes the look-back cheap.
    added.push({
      txids: txids.map(({ key }) => asBuffer(key).toString("hex")),
      outpoints: addition.outpoints,
    });
  }

  return added;
}

function rowsOf({ watchId: watch_id, txids, outpoints, parent }: Addition): Schema["watch_keys"][] {
  const commitment = parent ? Buffer.from(parent, "hex") : null;
  return [
    ...txids.map((txid) => ({ key: Buffer.from(txid, "hex"), watch_id, parent: commitment })),
    ...outpoints.map((key) => ({ key, watch_id, parent: null })),
  ];
}

/** Networks that have watches but are not among `networks`. */
export async function neglectedNetworks(db: Db, networks: NetworkName[]): Promise<NetworkName[]> {
  const neglected: NetworkName[] = [];
  for (const network of NETWORK_NAMES.filter((name) => !networks.includes(name))) {
    const query = db.selectFrom("watches").select("id").where("network", "=", network).limit(1);
    if (await query.executeTakeFirst()) neglected.push(network);
  }
  return neglected;
}
