// The names of backups, and which of them are kept.
import { DAY, type Millis, WEEK } from "../../lib/clock.ts";

export interface BackupFile {
  name: string;
  at: Millis;
  /** Tells one database's backups from those of another tower, or of one that was begun again. */
  set: string;
  /** How many vaults, wallets and keys it holds. */
  items: number;
}

const NAME =
  /^belfry-(\d{4}-\d\d-\d\dT\d\d)(\d\d)(\d\d\.\d{3}Z)-set-([0-9a-f]{8})-key-[0-9a-f]{8}-items-(\d+)\.backup$/;

const KEPT = [
  { span: 1, count: 8 },
  { span: DAY, count: 7 },
  { span: WEEK, count: 8 },
];

export function nameOf({ at, set, items }: Omit<BackupFile, "name">, keyId: string): string {
  const time = new Date(at).toISOString().replaceAll(":", "");
  return `belfry-${time}-set-${set}-key-${keyId}-items-${items}.backup`;
}

/** Undefined for a file that Belfry did not name. */
export function parseName(name: string): BackupFile | undefined {
  const [, hour, minute, second, set, items] = NAME.exec(name) ?? [];
  const at = Date.parse(`${hour}:${minute}:${second}`);
  return set && !Number.isNaN(at) ? { name, at, set, items: Number(items) } : undefined;
}

/** Which backups can go, now that `latest` is verified. */
export function expired(files: BackupFile[], latest: BackupFile): BackupFile[] {
  const replaceable = files
    // A database that has lost half of what it held is no replacement for its earlier backups.
    .filter(({ set, items }) => set === latest.set && (items === 0 || items < 2 * latest.items))
    // After the clock is set back, those with later dates would push out every new one.
    .filter(({ at }) => at <= latest.at)
    .sort((a, b) => b.at - a.at);
  // Only days and weeks that have a backup count, so a tower that was off for a month loses none.
  const kept = KEPT.flatMap(({ span, count }) => {
    const periods = replaceable.map(({ at }) => Math.floor(at / span));
    return replaceable.filter((_, n) => periods[n] !== periods[n - 1]).slice(0, count);
  });
  return replaceable.filter((file) => !kept.includes(file) && file.name !== latest.name);
}
