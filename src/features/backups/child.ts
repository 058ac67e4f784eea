// The process that makes one backup. In the tower's own, a large database or a disk that hangs would
// take time and I/O threads from alerts.
import { statfsSync } from "node:fs";
import { constants, setPriority } from "node:os";
import { reasonOf } from "../../lib/errors.ts";
import { backUpInto, type Job, type Outcome, removeDrafts } from "./folder.ts";

export type Reply = { outcome: Outcome } | { error: string };

/** In bytes. The backup may share a disk with the database, which must never fill up. */
const RESERVE = 256 * 2 ** 20;

const reply = (message: Reply): void => void process.send?.(message, () => process.exit());

function freeSpace(folder: string): number {
  const { bavail, bsize } = statfsSync(folder);
  return bavail * bsize;
}

function guardDataDisk(job: Job): void {
  const { folder } = job.location;
  const least = Math.min(RESERVE, freeSpace(folder) / 2);
  const timer = setInterval(() => {
    if (freeSpace(folder) >= least) return;
    clearInterval(timer);
    removeDrafts(job);
    reply({ error: `It was stopped before it filled the disk of ${folder}` });
  }, 50);
}

async function run(job: Job): Promise<Outcome> {
  if (!job.location.database) guardDataDisk(job);
  return backUpInto(job);
}

try {
  setPriority(constants.priority.PRIORITY_BELOW_NORMAL);
} catch {
  // A sandbox may forbid it, or the tower may run at a lower priority already.
}
process.once("disconnect", () => process.exit());
process.once("message", (job: Job) =>
  run(job).then(
    (outcome) => reply({ outcome }),
    (error: unknown) => reply({ error: reasonOf(error) }),
  ),
);
