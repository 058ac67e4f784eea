import { z } from "zod";
import type { Secret } from "../../core/store/secret.ts";
import type { Db } from "../../core/store/store.ts";
import { type Anchor, anchorOf } from "../../lib/bitcoin/anchors.ts";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import {
  type Outpoint,
  parseWhole,
  splitOutpoint,
  type WholeTx,
} from "../../lib/bitcoin/transaction.ts";

/** One signed rescue. A trigger's rungs compete for its coin, and are kept with the cheapest first. */
export interface Rung extends WholeTx {
  fee: bigint;
  anchor: Anchor | undefined;
}

export function rungOf(transaction: WholeTx, fee: bigint): Rung {
  return { ...transaction, fee, anchor: anchorOf(transaction.outputs) };
}

/** What is sealed and stored of a ladder. */
export function ladderText(rungs: Rung[]): string {
  return JSON.stringify(rungs.map(({ raw, fee }) => [raw.toString("base64"), String(fee)]));
}

const storedLadder = z.array(z.tuple([z.string(), z.string()]));

function rungsOf(stored: z.infer<typeof storedLadder>): Rung[] {
  return stored.map(([raw, fee]) => rungOf(parseWhole(Buffer.from(raw, "base64")), BigInt(fee)));
}

export const parseLadder = (text: string): Rung[] => rungsOf(storedLadder.parse(JSON.parse(text)));

export async function loadLadder(
  db: Db,
  secret: Secret,
  rescueId: number,
  trigger: Hash,
): Promise<Rung[]> {
  const row = await db
    .selectFrom("ladders")
    .selectAll()
    .where((eb) => eb.and({ rescue_id: rescueId, trigger_txid: trigger }))
    .executeTakeFirst();
  return rungsOf(row ? secret.unsealJson("ladders.rungs_sealed", row, storedLadder) : []);
}

/** The trigger's output that a ladder is for. */
export function coinOf([first]: Rung[], trigger: Hash): Outpoint | undefined {
  return first?.spends.find((point) => splitOutpoint(point).txid === trigger);
}
