import { z } from "zod";
import { parseColumn } from "../../core/store/columns.ts";
import type { Tx } from "../../core/store/store.ts";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import type { RaceColumns } from "./tables.ts";

/** An attempt, as the column `offer` keeps it. Amounts are in decimal. */
export interface Offer {
  trigger: Hash;
  rung: Hash;
  /** What the two pay together. */
  fee: string;
  rate: number;
  child?: { txid: Hash; hex: string; fee: string; vsize: number; coins: string[]; height: number };
}

const storedOffer = z.looseObject({
  trigger: z.string(),
  rung: z.string(),
  fee: z.string(),
  rate: z.number(),
  child: z
    .looseObject({
      txid: z.string(),
      hex: z.string(),
      fee: z.string(),
      vsize: z.number(),
      coins: z.array(z.string()),
      height: z.number(),
    })
    .optional(),
});

export function offerOf({ offer }: Pick<RaceColumns, "offer">): Offer | undefined {
  return offer === null ? undefined : parseColumn(storedOffer, offer, "a race's offer");
}

/**
 * A reason why a race may fail. Each kind is announced only once, so that none floods the channels.
 */
export interface Danger {
  kind: "fees" | "refused" | "delayed" | "deadline" | "thief";
  words: string;
}

/** The terms of a race, and how far it has got. */
export interface RaceTerms extends RaceColumns {
  network: NetworkName;
  payer_id: number;
  budget: number;
  /** The transaction whose coins are at stake, and the blocks after which a thief can have them. */
  trigger: Hash;
  trigger_height: number | null;
  lock_blocks: number;
}

export interface RaceEvent {
  kind: "broadcast" | "bumped" | "rejected" | "evicted";
  words: string;
  data?: Record<string, unknown>;
}

/** The stored state of one fee race, read and updated within one database transaction. */
export interface RaceRecord {
  /** As they were when the database transaction began. */
  terms: RaceTerms;
  /** The name under which it claims fee coins. */
  holder: string;
  amend(changes: Partial<RaceColumns>): Promise<void>;
  announce(event: RaceEvent): Promise<void>;
  /** Stores and announces the danger that remains after an attempt, or clears it. */
  warn(danger: Danger | undefined): Promise<void>;
}

/** Loads a race's record for an update. Undefined once the race has ended. */
export type LoadRace = (tx: Tx) => Promise<RaceRecord | undefined>;
