// Makes the rescue that a copy has opened to follow its owner's orders.
import type { Selectable } from "kysely";
import { Refusal } from "../../core/http/refusal.ts";
import type { Schema } from "../../core/store/schema.ts";
import { asBuffer, type Tx } from "../../core/store/store.ts";
import { DAY, HOUR, type Millis } from "../../lib/clock.ts";
import { type CopyKey, openOrders } from "../../lib/sealed-copy.ts";
import { type Directions, follow } from "../rescue/index.ts";
import { type Orders, ordersSchema } from "./messages.ts";
import type { PartnerParts } from "./partner.ts";

type Held = Selectable<Schema["held_copies"]>;

export const BY_TOWER = "the owner, through their own tower,";
export const BY_LINK = "the owner, by their stand-down link,";

/**
 * A verdict is about one opening. While it is fresh it covers that opening's fee bumps too. An old one,
 * from a tower that has died since, must not let a later theft through.
 */
const VERDICT_LASTS = { anyTrigger: HOUR, unmined: 7 * DAY };

export function readOrders(copyKey: CopyKey, sealed: Uint8Array): Orders {
  try {
    return ordersSchema.parse(JSON.parse(openOrders(copyKey, asBuffer(sealed)) ?? ""));
  } catch {
    throw new Refusal(400, "its orders cannot be read");
  }
}

export function directionsOf(held: Held, orders: Orders, now: Millis): Directions {
  const { policy, waitBlocks, budget, standDown, opening } = orders;
  const age = now - held.version;
  const byLink = (held.stood_until ?? 0) > now && {
    until: held.stood_until ?? 0,
    above: held.stood_above ?? 0,
    by: BY_LINK,
  };
  const isAlive = opening?.verdict && (opening.isMined || age < VERDICT_LASTS.unmined);
  return {
    ...{ policy, waitBlocks, budget, by: BY_TOWER },
    standDown: byLink || (standDown ? { ...standDown, by: BY_TOWER } : undefined),
    opening:
      isAlive && opening.verdict
        ? {
            verdict: opening.verdict,
            trigger: age < VERDICT_LASTS.anyTrigger ? undefined : opening.trigger,
          }
        : undefined,
  };
}

export function copyKeyOf({ secret }: Pick<PartnerParts, "secret">, held: Held): CopyKey {
  const key = Buffer.from(secret.unseal("held_copies.key_sealed", held), "hex");
  return { id: Buffer.from(held.copy_id, "hex"), key };
}

/** For a copy that has been opened. A stand-down by link covers one opening, so it is then used up. */
export async function applyOrders(tx: Tx, parts: PartnerParts, held: Held): Promise<void> {
  const now = parts.clock.now();
  const directions = directionsOf(held, readOrders(copyKeyOf(parts, held), held.orders), now);
  const isOpening = await follow(tx, held.rescue_id ?? 0, directions, now);
  if (!isOpening) return;
  const used = tx.db.updateTable("held_copies").set({ stood_until: null, stood_above: null });
  await used.where("id", "=", held.id).execute();
}
