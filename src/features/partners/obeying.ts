// Applies an owner's orders to the rescue that came out of their sealed copy.
import { Refusal } from "../../core/http/refusal.ts";
import { asBuffer, type Tx } from "../../core/store/store.ts";
import { DAY, HOUR, type Millis } from "../../lib/clock.ts";
import { type CopyKey, openOrders } from "../../lib/sealed-copy.ts";
import { type Directions, decide, follow } from "../rescue/index.ts";
import type { Held } from "./holding.ts";
import { type Orders, ordersSchema } from "./messages.ts";
import type { PartnerParts } from "./partner.ts";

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

function verdictOf(held: Held, { opening }: Orders, now: Millis): Directions["opening"] {
  if (!opening?.verdict) return undefined;
  const { verdict, trigger, spend } = opening;
  const age = now - held.version;
  if (spend !== "confirmed" && age >= VERDICT_LASTS.unmined) return undefined;
  if (verdict === "stand-down" && held.orders_state === "overruled") return undefined;
  return { verdict, trigger, coversBumps: spend !== "missing" && age < VERDICT_LASTS.anyTrigger };
}

export function directionsOf(held: Held, orders: Orders, now: Millis): Directions {
  const { policy, waitBlocks, budget, standDown } = orders;
  const byLink = (held.stood_until ?? 0) > now && {
    until: held.stood_until ?? 0,
    above: held.stood_above ?? 0,
    by: BY_LINK,
  };
  const byTower = standDown && held.orders_state === "fresh" && { ...standDown, by: BY_TOWER };
  return {
    ...{ policy, waitBlocks, budget, by: BY_TOWER },
    standDown: byLink || byTower || undefined,
    opening: verdictOf(held, orders, now),
  };
}

function copyKeyOf({ secret }: Pick<PartnerParts, "secret">, held: Held): CopyKey {
  const key = Buffer.from(secret.unseal("held_copies.key_sealed", held), "hex");
  return { id: Buffer.from(held.copy_id, "hex"), key };
}

/** A stand-down that was made ahead covers one opening, whether it came by the link or in the orders. */
async function useUpStandDowns({ db }: Tx, { id, orders_state }: Held): Promise<void> {
  const changes = {
    stood_until: null,
    stood_above: null,
    orders_state: orders_state === "fresh" ? "used" : orders_state,
  } as const;
  await db.updateTable("held_copies").set(changes).where("id", "=", id).execute();
}

/** For a copy that has been opened. */
export async function applyOrders(tx: Tx, parts: PartnerParts, held: Held): Promise<void> {
  const now = parts.clock.now();
  const directions = directionsOf(held, readOrders(copyKeyOf(parts, held), held.orders), now);
  if (await follow(tx, held.rescue_id ?? 0, directions, now)) await useUpStandDowns(tx, held);
}

/**
 * For an open copy's trigger that is seen again. The owner's tower may have had it in its mempool all
 * along, and then its verdict on that very trigger still holds.
 */
export async function applyToReturn(tx: Tx, parts: PartnerParts, held: Held): Promise<void> {
  const [now, orders] = [parts.clock.now(), readOrders(copyKeyOf(parts, held), held.orders)];
  const verdict = orders.opening?.spend === "missing" ? undefined : verdictOf(held, orders, now);
  const opening = verdict && { ...verdict, coversBumps: false };
  if (await decide(tx, held.rescue_id ?? 0, { by: BY_TOWER, standDown: undefined, opening }, now))
    await useUpStandDowns(tx, held);
}
