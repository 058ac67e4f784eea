// What checks need to know from the chain. Any instance may ask, and the one that follows the network
// answers through the database. So a source is asked only about what somebody's checks cover.
import type { Selectable } from "kysely";
import { z } from "zod";
import { batches, inBatches } from "../../lib/batches.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import { DAY, HOUR, MINUTE, type Millis, SECOND } from "../../lib/clock.ts";
import { parseColumn } from "../store/columns.ts";
import { PRUNE_BATCH, type Pruner } from "../store/prune.ts";
import type { Schema } from "../store/schema.ts";
import type { Db, Store } from "../store/store.ts";

type Row = Selectable<Schema["evidence"]>;

/** A node tells only that a coin is `absent`, and not why. Peers cannot be asked at all. */
const coinAnswer = z.object({
  state: z.enum(["confirmed", "unconfirmed", "spent", "missing", "absent", "unknowable"]),
  sats: z.string().optional(),
});

/** The fee rate to confirm soon, and whether a source takes packages. Null if none can say. */
const feeRateAnswer = z.number().nullable();
const packagesAnswer = z.boolean().nullable();

export type CoinAnswer = z.infer<typeof coinAnswer>;

export const FEE_RATE = "fee rate";
export const PACKAGES = "packages";

/** An answer, or else why there is none that is recent enough. */
export type Known<Answer> = { answer: Answer; at: Millis } | { answer: undefined; why: string };

/** A coin is watched in between, so asking again is only a backstop. */
const SETTLED_PERIOD: Millis = DAY;

const FEE_PERIOD: Millis = 10 * MINUTE;

/** An answer is too old to call anything protected once it should have been renewed this often. */
const STALE_PERIODS = 3;

const usualPeriodOf = (subject: string): Millis =>
  subject === FEE_RATE ? FEE_PERIOD : SETTLED_PERIOD;

/** What is in doubt is asked again soon at first, and less often as it stays so. */
function periodOf({ subject, answer, error, created_at, answered_at }: Row, now: Millis): Millis {
  const isSettled = subject === FEE_RATE || answer === "true" || answer?.includes('"confirmed"');
  if (isSettled && !error) return usualPeriodOf(subject);
  const inDoubtFor = now - (error && isSettled ? (answered_at ?? created_at) : created_at);
  return Math.min(Math.max(inDoubtFor / 20, 5 * SECOND), usualPeriodOf(subject), HOUR);
}

/** Reads answers, and has those asked for again that are due. */
export class Evidence {
  readonly #store: Store;
  readonly #now: Millis;
  readonly #since: Millis | undefined;

  /** With `since`, as in a drill, no earlier answer counts. */
  constructor(store: Store, now: Millis, since?: Millis) {
    this.#store = store;
    this.#now = now;
    this.#since = since;
  }

  /** `coins` are `txid:vout`, the most important first. */
  coins(network: NetworkName, coins: string[]): Promise<(coin: string) => Known<CoinAnswer>> {
    return this.#read(network, coins, coinAnswer);
  }

  async feeRate(network: NetworkName): Promise<Known<number | null>> {
    return (await this.#read(network, [FEE_RATE], feeRateAnswer))(FEE_RATE);
  }

  async takesPackages(network: NetworkName): Promise<Known<boolean | null>> {
    return (await this.#read(network, [PACKAGES], packagesAnswer))(PACKAGES);
  }

  async #read<Answer>(
    network: NetworkName,
    wanted: string[],
    schema: z.ZodType<Answer>,
  ): Promise<(subject: string) => Known<Answer>> {
    const subjects = [...new Set(wanted)];
    const all = this.#store.db.selectFrom("evidence").selectAll().where("network", "=", network);
    const rows = await inBatches(subjects, (some) => all.where("subject", "in", some).execute());
    const known = new Map(rows.map((row) => [row.subject, row]));
    // On a full disk nothing can be asked, and what is known still has to be shown.
    await Promise.allSettled([
      this.#ask(
        network,
        subjects.filter((subject) => this.#isDue(known.get(subject))),
      ),
    ]);
    return (subject) => {
      const { answer = null, answered_at: at = null, error } = known.get(subject) ?? {};
      // Fees change by the minute, so an answer that could not be renewed is worth nothing.
      const life = error && subject === FEE_RATE ? -1 : STALE_PERIODS * usualPeriodOf(subject);
      if (answer !== null && at !== null && at >= (this.#since ?? this.#now - life))
        return { answer: parseColumn(schema, answer, "evidence.answer"), at };
      return { answer: undefined, why: error ?? "no source has answered yet" };
    };
  }

  #isDue(row: Row | undefined): boolean {
    if (!row || row.asked_at < (this.#since ?? 0)) return true;
    if (row.turn !== null || this.#since !== undefined) return false;
    return Math.abs(this.#now - row.asked_at) >= periodOf(row, this.#now);
  }

  /** Turns count from 0 for each asker, so that nobody's long list holds up another's short one. */
  async #ask(network: NetworkName, subjects: string[]): Promise<void> {
    const asked_at = this.#now;
    const rows = subjects.map((subject, turn) => ({
      network,
      subject,
      turn,
      asked_at,
      created_at: asked_at,
    }));
    for await (const batch of batches(rows)) {
      await this.#store.write(async (tx) => {
        await tx.db
          .insertInto("evidence")
          .values(batch)
          .onConflict((conflict) =>
            conflict
              .columns(["network", "subject"])
              .doUpdateSet(({ ref }) => ({ asked_at, turn: ref("excluded.turn") })),
          )
          .execute();
        tx.announce("evidence");
      });
    }
  }
}

/** Whether a question that was asked at `time` has yet to be tried. */
export async function awaitsAnswers(db: Db, time: Millis): Promise<boolean> {
  const waiting = db.selectFrom("evidence").select("turn").where("turn", "is not", null);
  return (await waiting.where("asked_at", "=", time).limit(1).executeTakeFirst()) !== undefined;
}

export const pruneEvidence: Pruner = async ({ db }, now) => {
  const isOld = ["asked_at", "<", now - 30 * DAY] as const;
  const some = db
    .selectFrom("evidence")
    .select("subject")
    .where(...isOld)
    .limit(PRUNE_BATCH);
  const old = db
    .deleteFrom("evidence")
    .where(...isOld)
    .where("subject", "in", some);
  return Number((await old.executeTakeFirstOrThrow()).numDeletedRows);
};
