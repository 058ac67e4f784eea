// What a feature failed to process. It is stored with the block that the other features did process,
// and shown to that feature again until it succeeds.
import type { Selectable } from "kysely";
import { z } from "zod";
import type { Millis } from "../../lib/clock.ts";
import { DamagedColumn, parseColumn } from "../store/columns.ts";
import type { Schema } from "../store/schema.ts";
import { type Db, isDatabaseError, type Tx } from "../store/store.ts";
import { BlockTree } from "./follow/blocks.ts";
import type { SeenTx } from "./sources/source.ts";
import type { Move, SeenIn } from "./watcher.ts";

export type BacklogRow = Selectable<Schema["feature_backlog"]>;

/** The most mempool batches kept for a feature. Any others are seen again once they are mined. */
const MOST_FROM_MEMPOOLS = 200;

const bytes = z.codec(z.hex(), z.instanceof(Buffer), {
  decode: (hex) => Buffer.from(hex, "hex"),
  encode: (buffer) => buffer.toString("hex"),
});

const batchSchema = z.object({
  seenIn: z.object({
    block: z.object({ hash: z.string(), height: z.int() }).optional(),
    minedAt: z.number().optional(),
    tipHeight: z.int().optional(),
    past: z.boolean().optional(),
    hearsay: z.boolean().optional(),
    stale: z.boolean().optional(),
  }),
  /** Left out for a whole block, which is fetched again. */
  transactions: z
    .array(
      z.object({
        txid: z.string(),
        spends: z.array(bytes).optional(),
        stripped: bytes.optional(),
        raw: bytes.optional(),
      }),
    )
    .optional(),
});

/** All the changes of the best chain that a feature has missed, merged into one. */
const movesSchema = z.object({
  rewound: z.object({ from: z.int(), to: z.int() }).optional(),
  /** The height of the first block that it has yet to be told of. */
  firstHeight: z.int(),
});

export interface Failure {
  network: string;
  feature: string;
  error: unknown;
  now: Millis;
}

/** Safe for the public health page: any other error may quote a row or name the database's user. */
function publicReason(error: unknown): string {
  if (error instanceof DamagedColumn) return error.message;
  return isDatabaseError(error) ? "the database refused" : "the log says why";
}

const rowsOf = (db: Db, network: string, feature: string) =>
  db.selectFrom("feature_backlog").where((eb) => eb.and({ network, feature }));

async function insert(
  { db }: Tx,
  { network, feature, error, now }: Failure,
  kind: BacklogRow["kind"],
  work: string,
): Promise<void> {
  const row = { network, feature, kind, work, reason: publicReason(error), failed_at: now };
  await db.insertInto("feature_backlog").values(row).execute();
}

export async function deferBatch(
  tx: Tx,
  failure: Failure,
  transactions: unknown[],
  seenIn: SeenIn,
): Promise<void> {
  const kind = seenIn.block && !seenIn.hearsay ? "block" : seenIn.past ? "past" : "mempool";
  // An EVM chain is only ever shown in whole blocks.
  const kept = kind === "block" ? undefined : (transactions as SeenTx[]);
  const work = JSON.stringify(z.encode(batchSchema, { seenIn, transactions: kept } as never));
  const earlier = rowsOf(tx.db, failure.network, failure.feature).where("kind", "=", kind);
  if (await earlier.select("id").where("work", "=", work).executeTakeFirst()) return;
  await insert(tx, failure, kind, work);
  if (kind !== "mempool") return;
  const newestFirst = earlier.selectAll().orderBy("id", "desc");
  const surplus = await newestFirst.limit(1).offset(MOST_FROM_MEMPOOLS).executeTakeFirst();
  if (surplus) await removeRow(tx, surplus);
}

export function storedBatch({ work }: BacklogRow): { seenIn: SeenIn; transactions?: SeenTx[] } {
  return parseColumn(batchSchema, work, "feature_backlog.work");
}

/**
 * Moves must be applied in order, so a new one is merged with those that the feature has missed.
 */
export async function deferMove(
  tx: Tx,
  failure: Failure,
  { rewound, connected }: Move,
  owed: BacklogRow | undefined,
): Promise<void> {
  const firstHeight = connected[0]?.height ?? 0;
  const work = JSON.stringify({ rewound, firstHeight });
  if (!owed) return insert(tx, failure, "move", work);
  await tx.db.updateTable("feature_backlog").set({ work }).where("id", "=", owed.id).execute();
}

/** The moves that a feature has missed, up to the tip and including `latest`, as one move. */
export async function owedMove(db: Db, owed: BacklogRow, latest?: Move): Promise<Move> {
  const before = parseColumn(movesSchema, owed.work, "feature_backlog.work");
  const firstHeight = Math.min(before.firstHeight, latest?.connected[0]?.height ?? Infinity);
  const rewinds = [before.rewound, latest?.rewound].filter((one) => one !== undefined);
  const [from, to] = [rewinds.map(({ from }) => from), rewinds.map(({ to }) => to)];
  return {
    rewound: rewinds.length > 0 ? { from: Math.max(...from), to: Math.min(...to) } : undefined,
    connected: await new BlockTree(db, owed.network).bestChainFrom(firstHeight),
  };
}

/**
 * Clears missed moves once the feature has applied them. A late rewind also undoes what it had
 * recorded from the new branch, so those blocks are queued again.
 */
export async function settleMoves(tx: Tx, owed: BacklogRow, move: Move): Promise<void> {
  await removeRow(tx, owed);
  if (!move.rewound) return;
  const { network, feature, reason, failed_at } = owed;
  for (const { hash, height } of move.connected) {
    const work = JSON.stringify({ seenIn: { block: { hash, height } } });
    const row = { network, feature, kind: "block", work, reason, failed_at } as const;
    await tx.db.insertInto("feature_backlog").values(row).execute();
  }
  tx.announce("backlog");
}

export function owedMoves(db: Db, network: string): Promise<BacklogRow[]> {
  const query = db.selectFrom("feature_backlog").selectAll();
  return query.where((eb) => eb.and({ network, kind: "move" })).execute();
}

export function rowAfter(
  db: Db,
  among: { network: string; feature?: string },
  id: number,
): Promise<BacklogRow | undefined> {
  const rows = db
    .selectFrom("feature_backlog")
    .selectAll()
    .where((eb) => eb.and(among));
  return rows.where("id", ">", id).orderBy("id").limit(1).executeTakeFirst();
}

export async function removeRow({ db }: Tx, { id }: BacklogRow): Promise<void> {
  await db.deleteFrom("feature_backlog").where("id", "=", id).execute();
}

/** Whether there are blocks that the cursor has passed and this feature has not processed. */
export async function owesBlocks(db: Db, network: string, feature: string): Promise<boolean> {
  const rows = rowsOf(db, network, feature).select("id").where("kind", "in", ["block", "move"]);
  return (await rows.limit(1).executeTakeFirst()) !== undefined;
}

export interface FeatureFailure {
  feature: string;
  since: Millis;
  reason: string;
}

/** Each feature that has a backlog, with its oldest failure. */
export function failingFeatures(db: Db, network: string): Promise<FeatureFailure[]> {
  const rows = db.selectFrom("feature_backlog").where("network", "=", network);
  const oldest = rows.select((eb) => eb.fn.min("id").as("id")).groupBy("feature");
  return rows
    .select(["feature", "failed_at as since", "reason"])
    .where("id", "in", oldest)
    .orderBy("feature")
    .execute();
}
