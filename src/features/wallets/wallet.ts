import type { Selectable } from "kysely";
import { z } from "zod";
import { parseColumn } from "../../core/store/columns.ts";
import type { Schema } from "../../core/store/schema.ts";
import type { Secret } from "../../core/store/secret.ts";
import type { Db } from "../../core/store/store.ts";
import { inBatches } from "../../lib/batches.ts";
import { MINUTE, type Millis } from "../../lib/clock.ts";
import { oneLine } from "../../lib/text.ts";

export type Wallet = Selectable<Schema["wallets"]>;

/** The `network` of an EVM address, which is the same on every chain. */
export const EVERY_EVM_CHAIN = "";

export const isEvm = ({ network }: Pick<Wallet, "network">): boolean => network === EVERY_EVM_CHAIN;

/** Raise it when exports are read in a way that adds addresses. Stored wallets are then read again. */
export const READER = 2;

/** What an export stands for. */
const keysSchema = z.object({
  /** Or what stands for it, if it was a file with more than keys. */
  given: z.string(),
  descriptors: z.array(z.string()),
  /** For each descriptor, the addresses that the export says its wallet may use. */
  reach: z.array(z.object({ from: z.int(), issued: z.int(), end: z.int() }).nullable()).optional(),
});

export type Keys = z.infer<typeof keysSchema>;

export function keysOf(wallet: Wallet, secret: Secret): Keys | undefined {
  if (!wallet.keys_sealed) return undefined;
  return secret.unsealJson("wallets.keys_sealed", wallet, keysSchema);
}

export function sealKeys(
  secret: Secret,
  row: Pick<Wallet, "handle" | "workspace_id">,
  keys: Keys,
): Buffer {
  return secret.seal("wallets.keys_sealed", row, JSON.stringify(keys));
}

/** Null for a wallet of many addresses. Its xpub is in no event, message or log. */
export function plainAddress(handle: string): string | null {
  return handle.startsWith("wal_") ? null : handle;
}

export function coinOf(wallet: Pick<Wallet, "network">): { symbol: string; decimals: number } {
  return isEvm(wallet) ? { symbol: "ETH", decimals: 18 } : { symbol: "BTC", decimals: 8 };
}

export function nameOf({ label, handle }: Pick<Wallet, "label" | "handle">): string {
  return label ? `“${oneLine(label)}”` : handle;
}

/** Amounts are in base units. Null turns an alert off. */
export interface Thresholds {
  largeTransfer: string | null;
  /** By the token's address. */
  tokens: Record<string, string>;
  velocityCount: number | null;
  velocityWindowMs: Millis;
  failedTx: boolean;
}

const amount = z.string().regex(/^\d+$/);

const storedThresholds = z
  .looseObject({
    largeTransfer: amount.nullable(),
    tokens: z.record(z.string(), amount),
    velocityCount: z.number().nullable(),
    velocityWindowMs: z.number(),
    failedTx: z.boolean(),
  })
  .partial();

/** Those that were set, without the defaults. */
export function chosenThresholds({ thresholds }: Pick<Wallet, "thresholds">): Partial<Thresholds> {
  return parseColumn(storedThresholds, thresholds, "wallets.thresholds");
}

export function thresholdsOf(wallet: Pick<Wallet, "network" | "thresholds">): Thresholds {
  return {
    largeTransfer: String(isEvm(wallet) ? 10n ** 19n : 10n ** 8n),
    tokens: {},
    velocityCount: 10,
    velocityWindowMs: 10 * MINUTE,
    failedTx: true,
    ...chosenThresholds(wallet),
  };
}

/** Those that have been deleted are left out. */
export async function walletsById(db: Db, ids: number[]): Promise<Map<number, Wallet>> {
  const rows = await inBatches([...new Set(ids)], (batch) =>
    watchedWallets(db).selectAll().where("id", "in", batch).execute(),
  );
  return new Map(rows.map((row) => [row.id, row]));
}

/** A workspace's wallets by these handles, each of which may also be a wallet's alias. */
export async function walletsByHandle(
  db: Db,
  workspaceId: number,
  handles: string[],
): Promise<Map<string | null, Wallet>> {
  const own = db.selectFrom("wallets").selectAll().where("workspace_id", "=", workspaceId);
  const found = new Map<string | null, Wallet>();
  for (const column of ["handle", "alias"] as const) {
    const left = handles.filter(
      (handle) => !found.has(handle) && (column === "handle" || !plainAddress(handle)),
    );
    const rows = await inBatches(left, (batch) => own.where(column, "in", batch).execute());
    for (const row of rows) found.set(row[column], row);
  }
  return found;
}

export function watchedWallets(db: Db) {
  return db.selectFrom("wallets").where("deleted_at", "is", null);
}

/**
 * What a deleted wallet's row becomes while it is kept for its alerts. No search by handle or by
 * network finds it, and the same wallet can be added again.
 */
export function tombstoneOf({ id, handle }: Wallet, now: Millis) {
  const gone = { network: DELETED, keys_sealed: null, alias: null };
  return { ...gone, handle: `${id} ${handle}`, deleted_at: now };
}

export const DELETED = "deleted";

/** The wallets of these alerts by their ids. A deleted one has its handle back. */
export async function walletsOfAlerts(
  db: Db,
  alerts: { wallet_id: number }[],
): Promise<Map<number, Wallet>> {
  const rows = await inBatches([...new Set(alerts.map(({ wallet_id }) => wallet_id))], (ids) =>
    db.selectFrom("wallets").selectAll().where("id", "in", ids).execute(),
  );
  return new Map(rows.map((row) => [row.id, { ...row, handle: row.handle.replace(/^\d+ /, "") }]));
}

export async function anyWalletOn(db: Db, network: string): Promise<boolean> {
  const query = db.selectFrom("wallets").select("id").where("network", "=", network).limit(1);
  return (await query.executeTakeFirst()) !== undefined;
}
