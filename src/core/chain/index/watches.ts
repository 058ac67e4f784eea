import { inBatches } from "../../../lib/batches.ts";
import { NETWORK_NAMES, type NetworkName } from "../../../lib/bitcoin/networks.ts";
import type { Millis } from "../../../lib/clock.ts";
import type { Purpose } from "../../store/schema.ts";
import type { Db, Tx } from "../../store/store.ts";

/** Makes `count` empty watches, and returns their ids. */
export async function createWatches(
  tx: Tx,
  network: NetworkName,
  count: number,
  now: Millis,
  purpose: Purpose = "vault",
): Promise<number[]> {
  const blanks = Array.from({ length: count }, () => ({ network, created_at: now, purpose }));
  const rows = await inBatches(blanks, (batch) =>
    tx.db.insertInto("watches").values(batch).returning("id").execute(),
  );
  return rows.map(({ id }) => id).sort((a, b) => a - b);
}

/** Networks that have watches but are not among `networks`. */
export async function neglectedNetworks(db: Db, networks: NetworkName[]): Promise<NetworkName[]> {
  const neglected: NetworkName[] = [];
  for (const network of NETWORK_NAMES.filter((name) => !networks.includes(name))) {
    if (await anyWatchOn(db, network)) neglected.push(network);
  }
  return neglected;
}

export async function anyWatchOn(db: Db, network: NetworkName): Promise<boolean> {
  const query = db.selectFrom("watches").select("id").where("network", "=", network).limit(1);
  return (await query.executeTakeFirst()) !== undefined;
}
