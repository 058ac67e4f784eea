import { randomUUID } from "node:crypto";
import type { Selectable, UpdateObject } from "kysely";
import { batches, groupBy } from "../../lib/batches.ts";
import { DAY, MINUTE, type Millis, SECOND, sleep, steadyNow } from "../../lib/clock.ts";
import { reasonOf } from "../../lib/errors.ts";
import { Loop, type Runtime } from "../scheduler/loop.ts";
import { PRUNE_BATCH, type Pruner } from "../store/prune.ts";
import type { Schema } from "../store/schema.ts";
import type { Db, Store, Tx } from "../store/store.ts";

/** One message owed to one recipient. Its id stays the same through every retry. */
export type Delivery = Selectable<Schema["outbox"]>;

/** Lower goes first. */
export const PRIORITY = { live: 0, past: 1, again: 2 } as const;

/** How long a claim holds. The dispatcher renews it while the send lasts. */
export const LEASE: Millis = 15 * SECOND;

const KEPT_FOR: Millis = 30 * DAY;

export type NewDelivery = Pick<
  Delivery,
  "channel" | "topic" | "subject_id" | "recipient_id" | "priority" | "due_at" | "urgent_since"
>;

export async function enqueue(tx: Tx, deliveries: NewDelivery[]): Promise<void> {
  const fresh = { state: "waiting", failures: 0, compact: 0 } as const;
  for await (const batch of batches(deliveries)) {
    const rows = batch.map((delivery) => ({ ...delivery, ...fresh }));
    await tx.db.insertInto("outbox").values(rows).execute();
    tx.announce("outbox");
  }
}

/** Drops what has not been sent yet about these subjects. */
export async function withdraw(tx: Tx, topic: string, subjectIds: number[]): Promise<void> {
  for await (const ids of batches(subjectIds)) {
    await tx.db
      .deleteFrom("outbox")
      .where("subject_id", "in", ids)
      .where("topic", "=", topic)
      .where("lease", "is", null)
      .where("state", "not in", ["sent", "done"])
      .execute();
  }
}

export interface Claim {
  channel: string;
  state: "waiting" | "sent";
  now: Millis;
  limit: number;
  /**
   * Deliveries that the claimant is sending already. On a slow database, their leases may have
   * expired.
   */
  except: number[];
  /** When set, the claim skips these recipients, and takes one delivery for each of the others. */
  busy?: number[] | undefined;
}

function due(db: Db, { channel, state, now, limit, except, busy }: Claim) {
  return (
    db
      .selectFrom("outbox")
      .select(["id", "recipient_id"])
      .where("state", "=", state)
      .where("channel", "=", channel)
      // Naming every priority lets the index skip what is not due yet.
      .where("priority", "in", Object.values(PRIORITY))
      .where("due_at", "<=", now)
      .$if(except.length > 0, (query) => query.where("id", "not in", except))
      .$if(Boolean(busy?.length), (query) => query.where("recipient_id", "not in", busy ?? []))
      .orderBy("priority")
      .orderBy("due_at")
      .$if(busy !== undefined, (query) => query.orderBy("id"))
      .limit(limit)
  );
}

/** Takes the most urgent deliveries that are due. They come back if the lease runs out. */
export async function lease(store: Store, claimNow: () => Claim): Promise<Delivery[]> {
  if ((await due(store.db, { ...claimNow(), limit: 1 }).execute()).length === 0) return [];
  return store.write(async (tx) => {
    const claim = claimNow();
    const free = await due(tx.db, claim)
      .$if(tx.engine === "postgres", (query) => query.forUpdate().skipLocked())
      .execute();
    const groups = groupBy(free, (row) => (claim.busy ? row.recipient_id : row.id));
    const ids = [...groups.values()].flatMap(([first]) => first?.id ?? []);
    if (ids.length === 0) return [];
    return tx.db
      .updateTable("outbox")
      .set({ lease: randomUUID(), due_at: claim.now + LEASE })
      .where("id", "in", ids)
      .returningAll()
      .execute();
  });
}

/** Changes deliveries of one claim, and returns those that the claim still held. */
export async function amend(
  tx: Tx,
  deliveries: Delivery[],
  changes: UpdateObject<Schema, "outbox">,
): Promise<Delivery[]> {
  const held = deliveries[0]?.lease;
  if (!held) return [];
  const ids = deliveries.map((delivery) => delivery.id);
  const query = tx.db.updateTable("outbox").set(changes);
  return query.where("id", "in", ids).where("lease", "=", held).returningAll().execute();
}

/** For a tower that has the database to itself: any lease belongs to a process that died. */
export async function breakLeases(tx: Tx, now: Millis): Promise<void> {
  await tx.db
    .updateTable("outbox")
    .set({ lease: null, due_at: now })
    .where("state", "=", "waiting")
    .where("lease", "is not", null)
    .execute();
}

/** Since when the oldest urgent message has been due. For a reminder, that may be in the future. */
export async function oldestUrgent(db: Db): Promise<Millis | undefined> {
  const row = await db
    .selectFrom("outbox")
    .select("urgent_since")
    .where("state", "=", "waiting")
    .where("urgent_since", "is not", null)
    .orderBy("urgent_since")
    .limit(1)
    .executeTakeFirst();
  return row?.urgent_since ?? undefined;
}

/** Messages that are due, being sent or awaiting a retry. */
export async function outboxDepth(db: Db, now: Millis): Promise<number> {
  const { count } = await db
    .selectFrom("outbox")
    .select((eb) => eb.fn.countAll<number>().as("count"))
    .where("state", "=", "waiting")
    .where((eb) => eb.or([eb("urgent_since", "<=", now), eb("failures", ">", 0)]))
    .executeTakeFirstOrThrow();
  return count;
}

/** Deletes only finished deliveries. One that is still to be sent stays, however old. */
export const pruneDeliveries: Pruner = async ({ db }, now) => {
  const old = db
    .selectFrom("outbox")
    .select("id")
    .where("state", "=", "done")
    .where("due_at", "<", now - KEPT_FOR)
    .limit(PRUNE_BATCH);
  const result = await db.deleteFrom("outbox").where("id", "in", old).executeTakeFirstOrThrow();
  return Number(result.numDeletedRows);
};

/** A part of the outbox that is drained independently of the others. */
export interface Lane {
  /** The `channel` of its rows. */
  readonly name: string;
  /** Jobs that may be under way at once. */
  readonly concurrency: number;
  /**
   * Resolves once something could be sent, so that the most urgent delivery is picked at that
   * moment. With `busy`, each delivery is a job of its own.
   */
  nextClaim(): Promise<Pick<Claim, "limit" | "busy">>;
  /** Sends one job's deliveries, and stores what became of them. */
  deliver(deliveries: Delivery[]): Promise<void>;
}

export interface DispatcherParts extends Runtime {
  store: Store;
}

/** Drains one lane, at least once. Nothing is sent inside a transaction. */
export class Dispatcher {
  readonly loop: Loop;
  readonly #parts: DispatcherParts;
  readonly #lane: Lane;
  readonly #underway = new Map<Promise<void>, Delivery[]>();
  #complainedAt = Number.NEGATIVE_INFINITY;

  constructor(parts: DispatcherParts, lane: Lane) {
    this.#parts = parts;
    this.#lane = lane;
    this.loop = new Loop(parts, {
      purpose: `send to ${lane.name}`,
      period: () => SECOND,
      step: () => this.#sendNext(),
    });
  }

  get underway(): Delivery[] {
    return [...this.#underway.values()].flat();
  }

  /** Runs until the tower stops, and then finishes the sends that are under way. */
  async run(): Promise<void> {
    const { store, signal } = this.#parts;
    store.on("outbox", signal, this.loop.wake);
    await this.loop.run();
    await Promise.all(this.#underway.keys());
  }

  /** Warns once a minute at most. */
  logFailure(count: number, reason: string): void {
    const { log, clock } = this.#parts;
    const loud = steadyNow(clock) - this.#complainedAt >= MINUTE;
    if (loud) this.#complainedAt = steadyNow(clock);
    log[loud ? "warn" : "debug"](
      `Cannot deliver ${count} message(s) through ${this.#lane.name}: ${reason}. Still trying.`,
    );
  }

  async #sendNext(): Promise<"again" | undefined> {
    const { store, clock, signal } = this.#parts;
    if (this.#underway.size >= this.#lane.concurrency) return;
    const nextClaim = await this.#lane.nextClaim();
    if (signal.aborted) return;
    const except = this.underway.map(({ id }) => id);
    const claim = { ...nextClaim, except, channel: this.#lane.name, state: "waiting" } as const;
    const deliveries = await lease(store, () => ({ ...claim, now: clock.now() }));
    if (deliveries.length === 0) return;
    for (const job of claim.busy ? deliveries.map((one) => [one]) : [deliveries]) this.#start(job);
    return "again";
  }

  #start(job: Delivery[]): void {
    const work = this.#holding(job)
      .catch((error: unknown) => this.logFailure(job.length, reasonOf(error)))
      .finally(() => {
        this.#underway.delete(work);
        this.loop.wake();
      });
    this.#underway.set(work, job);
    void this.#parts.scheduler?.track(work);
  }

  /** Renews the lease for as long as the job lasts. If that fails, the worst is a duplicate. */
  async #holding(job: Delivery[]): Promise<void> {
    const { store, clock } = this.#parts;
    const over = new AbortController();
    const renewing = (async () => {
      for (;;) {
        await sleep(clock, LEASE / 3, over.signal);
        if (over.signal.aborted) return;
        const renewal = store.write((tx) => amend(tx, job, { due_at: clock.now() + LEASE }));
        await Promise.allSettled([renewal]);
      }
    })();
    await this.#lane.deliver(job).finally(() => over.abort());
    await renewing;
  }
}
