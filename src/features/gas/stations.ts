import type { Selectable } from "kysely";
import { z } from "zod";
import { type AccountParts, announce, type WorkspaceActor } from "../../core/accounts/index.ts";
import type { EvmClient } from "../../core/chain/evm-client.ts";
import { parseColumn } from "../../core/store/columns.ts";
import type { Schema } from "../../core/store/schema.ts";
import type { Db, Tx } from "../../core/store/store.ts";
import { fromUnits } from "../../lib/amounts.ts";
import type { Hex } from "../../lib/evm/addresses.ts";

export interface GasParts extends AccountParts {
  evmClients: EvmClient[];
}

/** A workspace's hot account on one EVM chain, which pays the gas for its Safes and top-ups. */
export type Station = Selectable<Schema["gas_stations"]>;

const MILLI = 10n ** 15n;

/** In wei. */
const DEFAULT_LIMITS = {
  maxGasPrice: 50n * 10n ** 9n,
  dailyBudget: 50n * MILLI,
  threshold: 2n * MILLI,
  cap: 10n * MILLI,
  lowBalance: 5n * MILLI,
};
export type Limits = typeof DEFAULT_LIMITS;

const settingsSchema = z.record(z.string(), z.string().regex(/^\d+$/));

/** Only the limits that were set, as strings of wei. */
export const settingsOf = ({ settings }: Pick<Station, "settings">): Record<string, string> =>
  parseColumn(settingsSchema, settings, "gas_stations.settings");

export function limitsOf(station: Pick<Station, "settings">): Limits {
  const own = Object.entries(settingsOf(station)).map(([name, wei]) => [name, BigInt(wei)]);
  return { ...DEFAULT_LIMITS, ...Object.fromEntries(own) };
}

export const inEth = (wei: bigint | string): string => `${fromUnits(BigInt(wei), 18)} ETH`;

export function findStation(
  db: Db,
  which: Pick<Station, "id"> | Pick<Station, "workspace_id" | "network">,
): Promise<Station | undefined> {
  return db
    .selectFrom("gas_stations")
    .selectAll()
    .where((eb) => eb.and(which))
    .executeTakeFirst();
}

/**
 * Returns a workspace's station on a chain, creating it if needed. The caller holds the events
 * lock.
 */
export async function openStation(
  tx: Tx,
  parts: AccountParts,
  who: WorkspaceActor,
  network: string,
): Promise<Station> {
  const which = { workspace_id: who.workspaceId, network };
  const existing = await findStation(tx.db, which);
  if (existing) return existing;
  const { newAccount } = await import("../../lib/evm/accounts.ts");
  const { address, secret } = newAccount();
  // It starts as `low`, so that being empty raises no warning until it has something to send.
  const row = {
    address,
    key_sealed: parts.secret.seal("gas_stations.key_sealed", which, secret),
    settings: "{}",
    low: 1,
    created_at: parts.clock.now(),
  } as const;
  const station = await tx.db
    .insertInto("gas_stations")
    .values({ ...which, ...row })
    .returningAll()
    .executeTakeFirstOrThrow();
  const title = `There is a gas station on ${network}, at ${address}`;
  await announce(tx, parts, who, {
    type: "gas.changed",
    network,
    title,
    data: { stationId: station.id, address },
  });
  return station;
}

/** Whoever deletes a wallet that was stolen does not mean to go on topping it up. */
export async function stopTopUps({ db }: Tx, workspaceId: number, address: string): Promise<void> {
  const stations = db
    .selectFrom("gas_stations")
    .select("id")
    .where("workspace_id", "=", workspaceId);
  const targets = db.deleteFrom("gas_targets").where("station_id", "in", stations);
  await targets.where("address", "=", address as Hex).execute();
}
