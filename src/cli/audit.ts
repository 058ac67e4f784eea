import { verifyAudit } from "../core/accounts/index.ts";
import { refuseNewerSchema, SCHEMA_VERSION } from "../core/store/migrate.ts";
import { describeLocation, openSnapshot, unusable } from "../core/store/open.ts";
import { findSecret } from "../core/store/secret-check.ts";
import { SetupError } from "../lib/errors.ts";
import type { Data } from "./places.ts";

/** Checks the audit log, even while the tower runs. Returns whether it is intact. */
export async function verify(data: Data): Promise<boolean> {
  const snapshot = await openSnapshot(data);
  try {
    if ((await refuseNewerSchema(snapshot)) < SCHEMA_VERSION) {
      throw new SetupError(
        `Start this Belfry on ${describeLocation(data)} once, and then try again.`,
      );
    }
    const secret = await findSecret(snapshot.db, data.folder, data.secretKey);
    if (!secret) {
      throw new SetupError(
        "The audit log can only be checked with its tower's secret.key, or BELFRY_SECRET_KEY.",
      );
    }
    const result = await verifyAudit(snapshot.db, secret);
    if (!result.intact) console.log(`The audit log is BROKEN: ${result.problem}.`);
    else if (!result.seal) console.log("The audit log is intact, and empty.");
    else
      console.log(`The audit log is intact: ${result.entries} entries.\nLast seal: ${result.seal}`);
    return result.intact;
  } catch (error) {
    throw unusable(data, error);
  } finally {
    await snapshot.close();
  }
}
