import { resolve } from "node:path";
import type { Feature } from "../../core/feature.ts";
import { keyIdOf } from "../../core/store/key-files.ts";
import type { Location } from "../../core/store/open.ts";
import type { Secret } from "../../core/store/secret.ts";
import type { Database } from "../../core/store/store.ts";
import type { Millis } from "../../lib/clock.ts";
import { backupCheck, isStale, noFolderCheck } from "./protection.ts";
import { backupLoop } from "./schedule.ts";
import { readState } from "./state.ts";

export interface BackupOptions {
  backupFolder?: string | undefined;
  /** For tests, whose clock must not depend on how long a backup really took. */
  backupRestFactor?: number | undefined;
}

/** Keeps a rotating set of verified backups, and tells the owner when there is none. */
export function backups(
  parts: BackupOptions & Location & { store: Database; secret: Secret },
): Feature {
  const { folder, database, backupFolder, store, secret } = parts;
  const keyId = keyIdOf(secret.fingerprint);
  let staleSince: Millis | undefined;
  return {
    name: "backups",
    async protection({ visibility, now }) {
      if (visibility !== "all") return { checks: [] };
      const state = await readState(store.db);
      // Of several instances, one with a folder is enough.
      if (!backupFolder && !(state && store.instances() > 1)) return { checks: [noFolderCheck()] };
      staleSince = isStale(state, now) ? (staleSince ?? now) : undefined;
      return { checks: [backupCheck(state, now, now - (staleSince ?? now))] };
    },
    leaderWorker: backupFolder
      ? {
          post: "keep backups",
          run: (context) =>
            backupLoop(
              context,
              { location: { folder, database }, backupFolder: resolve(backupFolder), keyId },
              parts.backupRestFactor,
            ).run(),
        }
      : undefined,
  };
}
