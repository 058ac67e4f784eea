import { Audit } from "../core/accounts/index.ts";
import { rotateSecret } from "../core/store/rotation.ts";
import { parseSecretKey } from "../core/store/secret.ts";
import { systemClock } from "../lib/clock.ts";
import { reasonOf, SetupError } from "../lib/errors.ts";
import { counted } from "../lib/text.ts";
import type { Data } from "./places.ts";

const CONSEQUENCES = `
What has changed:
- Everyone is signed out. Passwords, API keys and phones' registrations work as before.
- The answer and freeze links in earlier messages no longer work. Use the dashboard, or a later message.
- Webhooks have a new Ed25519 signing key. Give its public key to each receiver that checks it.
- The fee wallet has a new address. The tower still watches and spends from the old one, but so can
  whoever has the old key: move those coins with "belfry fee-wallet withdraw <new address>".

If someone had the old key and also a backup or the database, they have what was in it. Replace the
co-signer's and gas stations' keys, signing API keys, TOTP secrets, channels' secrets and partners.`;

export async function rotate(data: Data, given: string | undefined): Promise<void> {
  // Such a tower's folder may not outlast this command, so it must not hold the new key's only copy.
  if (data.secretKey && !given) {
    throw new SetupError(
      'The key is in BELFRY_SECRET_KEY, which Belfry cannot change for you. Make a new one with "openssl rand -hex 32", save it, and give it to this command in BELFRY_NEW_SECRET_KEY.',
    );
  }
  const { change, newKeyPath, vacuumFailure } = await rotateSecret({
    ...data,
    newKey: given ? parseSecretKey(given, "BELFRY_NEW_SECRET_KEY") : undefined,
    async alongside(tx, secret) {
      await tx.db.deleteFrom("sessions").execute();
      const who = { actor: "belfry secret rotate", workspaceId: null };
      await new Audit({ secret, clock: systemClock }).record(tx, who, "secret.rotated");
    },
  });
  const {
    count = 0,
    damaged = [],
    retiredPath = `${data.folder}, as secret.key.retired-…`,
  } = change ?? {};
  const lines = [
    change
      ? `Changed the secret key, and encrypted ${counted(count, "value")} anew.`
      : "An earlier run had already changed the secret key. That rotation is now finished.",
    damaged.length > 0 &&
      `Left ${counted(damaged.length, "damaged value")} that the old key did not open either, in ${[...new Set(damaged)].join(", ")}.`,
    vacuumFailure !== undefined &&
      `Unused parts of the database file may still hold values under the old key (${reasonOf(vacuumFailure)}).`,
    newKeyPath &&
      `The new key is in ${newKeyPath}. Keep a copy somewhere else, apart from the backups.`,
    `Earlier backups need the old key, which is in ${retiredPath}. Keep it for as long as you keep them.`,
    data.secretKey || data.database
      ? "Now give every instance the new key, as BELFRY_SECRET_KEY or secret.key, and start it."
      : "Now start the tower again.",
    "Nothing is watched until you do. Without --backup-folder, also make a new backup.",
    CONSEQUENCES,
  ];
  console.log(lines.filter(Boolean).join("\n"));
}
