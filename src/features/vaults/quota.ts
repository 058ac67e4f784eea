import type { FastifyRequest } from "fastify";
import { type AccountParts, callerOf } from "../../core/accounts/index.ts";
import type { Keys } from "../../core/chain/sources/source.ts";
import { Refusal } from "../../core/http/refusal.ts";
import { clientOf } from "../../core/http/server.ts";
import type { Tx } from "../../core/store/store.ts";
import { DAY, type Millis } from "../../lib/clock.ts";

const TRIGGERS_A_DAY = 100_000;

/** A vault with few triggers and long names is charged for its text instead. */
const BYTES_PER_TRIGGER = 512;

/** What new keys cost, in triggers, when `text` is stored with each vault. */
export function costOf(added: Keys[], text: string): number {
  const least = 1 + Math.floor(Buffer.byteLength(text) / BYTES_PER_TRIGGER);
  return added.reduce((sum, keys) => sum + Math.max(keys.txids.length, least), 0);
}

/** Takes `cost` from an address's daily budget, or refuses. Returns what it had used before. */
export async function charge(tx: Tx, address: Buffer, cost: number, now: Millis): Promise<number> {
  const day = Math.floor(now / DAY);
  const { used } = await tx.db
    .insertInto("quotas")
    .values({ day, address_digest: address, used: cost })
    .onConflict((conflict) =>
      conflict
        .columns(["day", "address_digest"])
        .doUpdateSet((eb) => ({ used: eb("quotas.used", "+", cost) })),
    )
    .returning("used")
    .executeTakeFirstOrThrow();
  if (used > TRIGGERS_A_DAY) {
    const message = `triggerTxIds: one address may add ${TRIGGERS_A_DAY} new triggers a day`;
    throw new Refusal(429, message, { retryAfter: (day + 1) * DAY - now });
  }
  if (used === cost) await tx.db.deleteFrom("quotas").where("day", "<", day).execute();
  return used - cost;
}

/** Likewise, for a request to the API. The tower's owner has no budget to keep. */
export async function chargeCaller(
  tx: Tx,
  { limited, secret, clock }: AccountParts & { limited: boolean },
  request: FastifyRequest,
  cost: number,
): Promise<number> {
  if (!limited || callerOf(request).account.is_owner) return 0;
  return charge(tx, secret.digest(clientOf(request)), cost, clock.now());
}
