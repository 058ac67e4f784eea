import { join } from "node:path";
import { backUp, type Counts } from "../core/store/backup.ts";
import { describeLocation, type Location, startAfresh } from "../core/store/open.ts";
import { restore } from "../core/store/restore.ts";
import { SetupError } from "../lib/errors.ts";

const summary = ({ watches = 0, alerts = 0 }: Counts): string =>
  `${watches} watch(es) and ${alerts} alert(s)`;

const keyOf = ({ folder }: Location): string =>
  `${join(folder, "secret.key")} or BELFRY_SECRET_KEY`;

export async function backupCommand(location: Location, file: string): Promise<void> {
  console.log(`Saved ${summary(await backUp(location, file))} to ${file}.`);
  console.log(
    `The secret key is not in it. Keep that too (${keyOf(location)}): without it the backup is useless.`,
  );
}

export async function restoreCommand(location: Location, file: string): Promise<void> {
  console.log(
    `Restored ${summary(await restore(location, file))} into ${describeLocation(location)}.`,
  );
  console.log(
    `Start Belfry with the secret key that they were saved under, as ${keyOf(location)}.`,
  );
}

export async function startAfreshCommand(location: Location): Promise<void> {
  const where = describeLocation(location);
  if (!(await startAfresh(location)))
    throw new SetupError(`There is Belfry data in ${where}. It was left as it is.`);
  console.log(`Made an empty database in ${where}. The secret key stays as it was.`);
  console.log(
    "Nothing is watched now. The Rewind app does not register a vault twice with one URL, so give the tower a new address in the app, and add everything else again.",
  );
}
