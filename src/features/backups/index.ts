import type { Feature } from "../../core/feature.ts";

export interface BackupOptions {
  backupFolder?: string | undefined;
}

export function backups(_parts: BackupOptions): Feature | undefined {
  return undefined;
}
