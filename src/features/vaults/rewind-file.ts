import { chmodSync, copyFileSync, existsSync, mkdirSync, rmSync } from "node:fs";
import { dirname, join } from "node:path";
import { DatabaseSync, type DatabaseSyncInstance } from "@photostructure/sqlite";
import { z } from "zod";
import { groupBy } from "../../lib/batches.ts";

// Rewind Watchtower stored whatever the app sent, and SQLite let it.
const text = z
  .unknown()
  .optional()
  .transform((value) => String(value ?? ""));
const number = z
  .unknown()
  .optional()
  .transform((value) => Math.max(Math.floor(Number(value)) || 0, 0));

const registrationSchema = z.object({
  pushToken: z.string(),
  vaultId: z.string(),
  walletUUID: text,
  walletName: text,
  vaultNumber: number,
  watchtowerId: text,
  locale: text,
  /** In seconds; 0 when there was none. */
  firstAttemptAt: number,
  lastAttemptAt: number,
  attemptCount: number,
  acknowledged: number,
});
const triggerSchema = z.object({ txid: text, vaultId: text, status: text, commitmentTxid: text });
const commitmentSchema = z.object({ txid: text, vaultId: text });
const stateSchema = z.object({ last_checked_height: number });

export type RewindRegistration = z.output<typeof registrationSchema>;
export type RewindTrigger = z.output<typeof triggerSchema>;

export interface RewindData {
  registrations: RewindRegistration[];
  triggersByVault: Map<string, RewindTrigger[]>;
  commitments: z.output<typeof commitmentSchema>[];
  /** 0 when it never saw a block. */
  lastHeight: number;
}

/** Reads a copy: merely opening the original would fold its WAL into it. */
export function readRewindFile(path: string): RewindData {
  const scratch = join(dirname(path), "belfry-import.tmp");
  const copy = join(scratch, "copy.sqlite");
  rmSync(scratch, { recursive: true, force: true });
  mkdirSync(scratch, { mode: 0o700 });
  let db: DatabaseSyncInstance | undefined;
  try {
    for (const suffix of ["", "-wal", "-journal"].filter((suffix) => existsSync(path + suffix))) {
      copyFileSync(path + suffix, copy + suffix);
      chmodSync(copy + suffix, 0o600);
    }
    db = new DatabaseSync(copy);
    return readTables(db);
  } finally {
    db?.close();
    rmSync(scratch, { recursive: true, force: true });
  }
}

function readTables(db: DatabaseSyncInstance): RewindData {
  const tables = new Set(
    db
      .prepare("select name from sqlite_master")
      .all()
      .map((row) => row.name),
  );
  if (tables.size > 0 && !(tables.has("notifications") && tables.has("vault_txids"))) {
    throw new Error("it lacks Rewind Watchtower's tables");
  }
  const rows = <T>(table: string, schema: z.ZodType<T>): T[] =>
    (tables.has(table) ? db.prepare(`select * from ${table}`).all() : []).map((row) => {
      const parsed = schema.safeParse(row);
      if (!parsed.success) throw new Error(`its table ${table} has an unknown layout`);
      return parsed.data;
    });
  return {
    registrations: rows("notifications", registrationSchema),
    triggersByVault: groupBy(rows("vault_txids", triggerSchema), (trigger) => trigger.vaultId),
    commitments: rows("commitments", commitmentSchema),
    lastHeight: rows("network_state", stateSchema)[0]?.last_checked_height ?? 0,
  };
}
