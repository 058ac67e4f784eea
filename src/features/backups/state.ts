import { z } from "zod";
import { BACKUP_STATE } from "../../core/store/backup.ts";
import { type Db, readJson, type Store, writeSetting } from "../../core/store/store.ts";
import { HOUR, type Millis } from "../../lib/clock.ts";

/** The longest time between two backups, when nothing new is registered. */
export const BACKUP_PERIOD: Millis = 6 * HOUR;

const stateSchema = z.object({
  set: z.string(),
  latest: z
    .object({
      at: z.number(),
      host: z.string(),
      folder: z.string(),
      name: z.string(),
      stamp: z.string(),
      isOnDataDisk: z.boolean(),
    })
    .optional(),
  /** Why the last try failed, if it did. */
  error: z.string().optional(),
  trouble: z.object({ at: z.number(), text: z.string() }).optional(),
});

/** It is in the database, so that every instance can report on it. */
export type BackupState = z.infer<typeof stateSchema>;

export const readState = (db: Db): Promise<BackupState | undefined> =>
  readJson(db, BACKUP_STATE, stateSchema);

export const writeState = (store: Store, state: BackupState): Promise<void> =>
  store.write((tx) => writeSetting(tx, BACKUP_STATE, JSON.stringify(state)));
