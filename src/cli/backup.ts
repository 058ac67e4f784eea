import { join } from "node:path";
import { backUp, type Counts } from "../store/backup.ts";
import { describeLocation, type Location } from "../store/open.ts";
import { restore } from "../store/restore.ts";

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
