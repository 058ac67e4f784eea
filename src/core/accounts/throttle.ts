import { MINUTE, type Millis } from "../../lib/clock.ts";
import { Refusal } from "../http/refusal.ts";
import type { Pruner } from "../store/prune.ts";
import type { Secret } from "../store/secret.ts";
import type { Tx } from "../store/store.ts";

const WINDOW: Millis = 15 * MINUTE;

export interface SignInAttempt {
  address: string;
  /** Absent for a signup, which only counts against its address. */
  email?: string;
}

/** The lowest limit is per IP address and account, so that one attacker cannot lock a user out. */
function counters(
  secret: Secret,
  { address, email }: SignInAttempt,
): { digest: Buffer; limit: number }[] {
  const limits: [string, number][] = [[`address ${address}`, 100]];
  if (email !== undefined) limits.push([`pair ${address} ${email}`, 10], [`email ${email}`, 100]);
  return limits.map(([name, limit]) => ({ digest: secret.digest(`throttle ${name}`), limit }));
}

/**
 * Refuses past the limit. Call it before checking the password, so that parallel attempts count.
 * Returns whether this attempt is the last that is allowed.
 */
export async function countAttempt(
  tx: Tx,
  secret: Secret,
  attempt: SignInAttempt,
  now: Millis,
): Promise<boolean> {
  let isLast = false;
  for (const { digest, limit } of counters(secret, attempt)) {
    const over = tx.db.deleteFrom("throttles").where("since", "<=", now - WINDOW);
    await over.where("digest", "=", digest).execute();
    const { tries, since } = await tx.db
      .insertInto("throttles")
      .values({ digest, tries: 1, since: now })
      .onConflict((conflict) =>
        conflict.column("digest").doUpdateSet((eb) => ({ tries: eb("throttles.tries", "+", 1) })),
      )
      .returning(["tries", "since"])
      .executeTakeFirstOrThrow();
    isLast ||= tries === limit;
    if (tries <= limit) continue;
    const retryAfter = since + WINDOW - now;
    const minutes = Math.ceil(retryAfter / MINUTE);
    throw new Refusal(429, `Too many attempts. Try again in ${minutes} minute(s).`, { retryAfter });
  }
  return isLast;
}

/** Takes a successful attempt off the counts. */
export async function uncountAttempt(
  tx: Tx,
  secret: Secret,
  attempt: SignInAttempt,
): Promise<void> {
  for (const { digest } of counters(secret, attempt)) {
    await tx.db
      .updateTable("throttles")
      .set((eb) => ({ tries: eb("tries", "-", 1) }))
      .where("digest", "=", digest)
      .execute();
  }
}

export const pruneThrottles: Pruner = async ({ db }, now) => {
  const old = db.deleteFrom("throttles").where("since", "<=", now - WINDOW);
  return Number((await old.executeTakeFirstOrThrow()).numDeletedRows);
};
