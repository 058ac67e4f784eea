import { type Check, checker } from "../../core/protection/check.ts";
import { ago } from "../../core/protection/coin-check.ts";
import { DAY, MINUTE, type Millis } from "../../lib/clock.ts";
import { BACKUP_PERIOD, type BackupState } from "./state.ts";

/** A tower that was off or asleep gets this long to catch up before a stale backup is a failure. */
const GRACE: Millis = 10 * MINUTE;

const { ok, warning, failed } = checker({
  subject: "Backups",
  about: "backups",
  workspaceId: null,
  page: null,
});

export const noFolderCheck = (): Check =>
  warning(
    "kept",
    "The tower makes none. If its disk fails, every registration is lost, and the Rewind app will not send them again.",
    "Start Belfry with --backup-folder, on another disk if you can. Keep a copy of the secret key apart from it.",
    { headline: "The tower is not backed up" },
  );

export const isStale = (state: BackupState | undefined, now: Millis): boolean =>
  now - (state?.latest?.at ?? 0) > 2 * BACKUP_PERIOD;

/** `staleFor` is how long this instance has seen that no recent backup exists. */
export function backupCheck(state: BackupState | undefined, now: Millis, staleFor: Millis): Check {
  const { latest, error, trouble } = state ?? {};
  const last = latest
    ? `The last good one was made ${ago(latest.at, now)}.`
    : "None has been made yet.";
  const remedy =
    "See that the disk of --backup-folder is mounted and has room, and that Belfry may write to the folder.";
  if (error) return failed("kept", `The latest backup failed: ${error}. ${last}`, remedy);
  if (!latest || isStale(state, now)) {
    return staleFor >= GRACE
      ? failed("kept", `A backup is overdue. ${last}`, remedy)
      : warning("kept", `A backup is due. ${last}`, "Wait a moment.", {
          isUnknown: true,
          isUnderWay: true,
        });
  }
  if (trouble && now - trouble.at < DAY) {
    const advice = "Check the disk, and that it is mounted. This warning ends after a day.";
    return warning("kept", `${trouble.text} ${last}`, advice);
  }
  const disk = latest.isOnDataDisk
    ? " It is on the database's own disk, so copy the folder elsewhere."
    : "";
  return ok(
    "kept",
    `The latest was written to ${latest.folder} ${ago(latest.at, now)}, and passed a trial restore.${disk} It needs the secret key, so keep a copy of that too.`,
  );
}
