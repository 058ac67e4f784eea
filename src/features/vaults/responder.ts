import { z } from "zod";
import type { SeenIn } from "../../core/chain/watcher.ts";
import type { Db, Tx } from "../../core/store/store.ts";

const blocks = z.int().nullable();
const roughly = z.int().nullable().describe("Milliseconds, at ten minutes a block");

export const remarkView = z.object({
  rescueId: z.int(),
  state: z.enum(["waiting", "stood-down", "racing", "dormant", "rescued", "released", "lost"]),
  summary: z.string().describe("The same in a sentence or two"),
  danger: z.string().nullable().describe("What stands in its way"),
  budget: z.string().nullable().describe("In sats, if a higher one would let it pay more"),
  blocksUntilRescue: blocks.describe("Null unless it will go by itself"),
  timeUntilRescue: roughly,
  blocksUntilTheft: blocks.describe("Until the delay is over. Null once the coins have moved"),
  timeUntilTheft: roughly,
});

export type Remark = z.infer<typeof remarkView>;

/** Acts on alerts. The status of an alert's rescue is sent along with the alert. */
export interface Responder {
  /** Called in the transaction that opens the alerts. */
  opened(
    tx: Tx,
    alerts: { id: number; watch_id: number }[],
    seenIn: SeenIn,
  ): Promise<Map<number, Remark>>;
  remarks(db: Db, alertIds: number[]): Promise<Map<number, Remark>>;
  /** Names what needs this vault, if anything does. */
  armedFor(db: Db, vaultId: number): Promise<string | undefined>;
  /** Those of these vaults that anything needs. */
  armedAmong(db: Db, vaultIds: number[]): Promise<number[]>;
  /** The alerts whose rescue has yet to win, lose or be let go. */
  undecided(db: Db): Promise<number[]>;
}
