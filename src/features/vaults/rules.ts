import type { Selectable } from "kysely";
import type { Schema } from "../../core/store/schema.ts";
import type { Hash } from "../../lib/bitcoin/bytes.ts";

export type Alert = Selectable<Schema["alerts"]>;

/** A spend that was absent for this many blocks is over. The next one raises a new alert. */
const GONE_BLOCKS = 3;

/**
 * A spend that is still there after downtime may have left and come back. Alerting after every
 * restart would teach people to ignore us, so only a gap of about six hours counts.
 */
const UNWATCHED_BLOCKS = 36;

/** Rewind Watchtower takes a spend with this many confirmations to be final. */
const FINAL_DEPTH = 4;

/** A spend of a watched vault, placed on our own chain. */
export interface Sighting {
  txid: Hash;
  /** The chain's height just before it was seen. */
  at: number;
  /** The height of its block, when that is on the best chain. */
  confirmedAt: number | undefined;
  /** How we know: by reading a block, from a live mempool, or on a look-back's word. */
  evidence: "block" | "mempool" | "hearsay";
}

export function isOpen(alert: Pick<Alert, "acknowledged_at" | "superseded_at">): boolean {
  return alert.acknowledged_at === null && alert.superseded_at === null;
}

/**
 * Whether a sighting is a new attempt, which raises an alert even if `current` was acknowledged. In
 * doubt it does: a duplicate is a nuisance, and a miss is a theft.
 */
export function isNewAttempt(
  current: Pick<Alert, "txid" | "spend" | "block_height" | "present_height" | "hearsay">,
  sighting: Sighting,
): boolean {
  const differs = sighting.txid !== current.txid;
  if (current.spend === "confirmed") {
    const later = (sighting.confirmedAt ?? 0) > (current.block_height ?? 0);
    // What we see ourselves outranks a source's word that the vault was spent already.
    if (current.hearsay && sighting.evidence !== "hearsay") {
      return differs || sighting.confirmedAt === undefined || later;
    }
    // Two spends in one chain, or in one block, are not rivals, so neither is a fee bump.
    return differs && (later || sighting.confirmedAt === current.block_height);
  }
  if (!hasLeft(current, sighting.txid)) return wentUnwatched(current, sighting.at);
  return sighting.at - current.present_height >= GONE_BLOCKS;
}

/** Whether a spend that is there at `height` had the time to leave and return unseen. */
export function wentUnwatched(alert: Pick<Alert, "present_height">, height: number): boolean {
  return height - alert.present_height >= UNWATCHED_BLOCKS;
}

/** Whether an unconfirmed spend is known to have left: it was missed, or `txid` took its place. */
export function hasLeft(current: Pick<Alert, "txid" | "spend">, txid: Hash): boolean {
  return current.spend !== "pending" || txid !== current.txid;
}

export function isFinal(blockHeight: number | null, tipHeight: number | undefined): boolean {
  if (blockHeight === null || tipHeight === undefined) return false;
  return tipHeight - blockHeight + 1 >= FINAL_DEPTH;
}

/** The highest block in which a spend can be that is final at `tipHeight`. */
export function finalHeight(tipHeight: number): number {
  return Math.max(tipHeight - FINAL_DEPTH + 1, 0);
}
