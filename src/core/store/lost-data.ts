// A tower that lost its database would start as a new one: healthy, and watching nothing.
import { existsSync } from "node:fs";
import { join } from "node:path";
import { SetupError } from "../../lib/errors.ts";

/** Each is written only after a database has been set up. */
const TRACES = ["secret.key", "belfry.url"];

/** For a database that is missing or empty. `where` names it. */
export function refuseIfUsedBefore(folder: string, where: string): void {
  const trace = TRACES.map((name) => join(folder, name)).find((path) => existsSync(path));
  if (!trace) return;
  throw new SetupError(
    `The data in ${where} is missing or empty, but ${trace} shows that a tower has run here. ` +
      'Put the data back, or load a backup with "belfry restore <file>". ' +
      'To watch nothing and begin again, run "belfry start-afresh" once. Give either the same --db-folder and --database.',
  );
}
