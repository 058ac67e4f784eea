import { MINUTE, type Millis } from "../../lib/clock.ts";
import { Refusal } from "../http/refusal.ts";
import type { Pruner } from "../store/prune.ts";
import type { AccountParts } from "./accounts.ts";

/** How far a signed message's time may be from ours. */
const WINDOW: Millis = 5 * MINUTE;

/** Accepts a signed message once, on whichever instance, and only while it is fresh. */
export async function acceptOnce(
  { store, secret, clock }: AccountParts,
  nonce: string,
  signedAt: Millis,
): Promise<void> {
  if (!(Math.abs(clock.now() - signedAt) <= WINDOW)) {
    const message = `The timestamp is more than five minutes from the tower's time, ${clock.now()}.`;
    throw new Refusal(401, message, { code: "STALE_TIMESTAMP" });
  }
  const row = { digest: secret.digest(`nonce ${nonce}`), expires_at: Math.ceil(signedAt) + WINDOW };
  const added = await store.write(({ db }) =>
    db
      .insertInto("nonces")
      .values(row)
      .onConflict((conflict) => conflict.doNothing())
      .returning("expires_at")
      .executeTakeFirst(),
  );
  if (!added) throw new Refusal(401, "This has been sent before. Sign afresh.", { code: "REPLAY" });
}

export const pruneNonces: Pruner = async ({ db }, now) => {
  await db.deleteFrom("pairings").where("expires_at", "<", now).execute();
  // Another instance's clock may be behind ours.
  const old = db.deleteFrom("nonces").where("expires_at", "<", now - WINDOW);
  return Number((await old.executeTakeFirstOrThrow()).numDeletedRows);
};
