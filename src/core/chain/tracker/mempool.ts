import type { Hash } from "../../../lib/bitcoin/bytes.ts";
import { MINUTE, type Millis, SECOND, steadyNow } from "../../../lib/clock.ts";
import { Loop } from "../../scheduler/loop.ts";
import type { Context } from "../../store/store.ts";
import { owesBlocks } from "../backlog.ts";
import { BlockTree } from "../follow/blocks.ts";
import type { Follower } from "../follow/follower.ts";
import type { ChainListener, SeenBatch } from "../listeners.ts";
import type { Move } from "../watcher.ts";
import type { Confirmed, Replaced, TxStatus } from "./status.ts";

export type MempoolStatus = Exclude<TxStatus, Confirmed | Replaced>;

export interface Unconfirmed {
  /** Unique within its subscription. When the key changes, the tracker starts afresh with it. */
  key: string;
  /** Its txid, and any replacements that count as the same spend. */
  txids: Hash[];
  /** The blocks off the best chain that hold it. */
  blocks?: Hash[] | undefined;
  /** The chain's height when it was last known to exist. */
  lastSeenHeight?: number;
  firstSeenAt?: Millis;
  /** Set if it has been called dropped already, so that only its return is news. */
  isDropped?: boolean;
}

export interface Subscription<T extends Unconfirmed> {
  /** Completes "Cannot track …" in the log. */
  subject: string;
  /** How long a transaction has to be absent, so that its replacement can be read first. */
  grace?: Millis;
  /** Whether the feature may store an unconfirmed transaction that trips no watch. */
  isActive?(): boolean;
  unconfirmed(): Promise<T[]>;
  /** Gets the status of each, changed or not. Returns "again" to be asked again at once. */
  update(statuses: [T, MempoolStatus][]): Promise<"again" | undefined>;
}

/** A server can name a transaction this long before its list of the mempool shows it. */
const LISTING_DELAY: Millis = 2 * MINUTE;

/** A txid that matched a watch is remembered long enough for its feature to start tracking it. */
const REMEMBERED_FOR: Millis = 10 * MINUTE;

/** After this many steps with nothing to track, polling a source no longer wakes a subscriber. */
const QUIET_STEPS = 3;

/** What is known of one transaction from earlier steps. */
interface Observation {
  since: Millis;
  /** The height at which we last saw it ourselves. Undefined if we have only been told of it. */
  seenAtHeight?: number | undefined;
  /** When it was first missed, by the clock and by the follower's mark. */
  absence?: { since: Millis; mark: number } | undefined;
}

/**
 * Says where a Bitcoin network's unconfirmed transactions stand. Nothing else may conclude that one
 * was dropped, and it does so only when every working source has shown its whole mempool and all of
 * its blocks since the transaction was missed. Any doubt is `unknown`.
 */
export class MempoolTracker implements ChainListener {
  readonly #context: Context;
  readonly #network: string;
  readonly #follower: () => Follower;
  readonly #subscribers: { loop: Loop; quietSteps: number }[] = [];
  /** When each transaction that tripped a watch was read, from a mempool or a block. */
  readonly #readAt = new Map<Hash, Millis>();

  constructor(context: Context, network: string, follower: () => Follower) {
    this.#context = context;
    this.#network = network;
    this.#follower = follower;
  }

  track<T extends Unconfirmed>(feature: string, subscription: Subscription<T>): void {
    let observations = new Map<string, Observation>();
    const loop = new Loop(this.#context, {
      purpose: `track ${subscription.subject} on ${this.#network}`,
      period: () => (subscriber.quietSteps === 0 || subscription.isActive?.() ? 2 : 10) * SECOND,
      step: async () => {
        const transactions = await subscription.unconfirmed();
        const awaited = transactions.some(({ isDropped }) => !isDropped);
        subscriber.quietSteps = awaited ? 0 : subscriber.quietSteps + 1;
        const earlier = observations;
        const since = steadyNow(this.#context.clock);
        observations = new Map(transactions.map(({ key }) => [key, earlier.get(key) ?? { since }]));
        if (transactions.length === 0) return undefined;
        return subscription.update(
          await this.#statusesOf(transactions, observations, { feature, ...subscription }),
        );
      },
    });
    const subscriber = { loop, quietSteps: 0 };
    this.#subscribers.push(subscriber);
  }

  run(): Promise<unknown> {
    return Promise.all(this.#subscribers.map(({ loop }) => loop.run()));
  }

  async inspect({ matches, seenIn }: SeenBatch): Promise<undefined> {
    if (matches.length === 0) return;
    this.#expectNews();
    const now = steadyNow(this.#context.clock);
    for (const [txid, at] of this.#readAt) if (now - at > REMEMBERED_FOR) this.#readAt.delete(txid);
    if (seenIn.hearsay) return;
    for (const { transaction } of matches) this.#readAt.set(transaction.txid, now);
  }

  async moved(_: unknown, { rewound }: Move): Promise<void> {
    if (rewound) this.#expectNews();
  }

  looked(): void {
    for (const { loop, quietSteps } of this.#subscribers) if (quietSteps < QUIET_STEPS) loop.wake();
  }

  #expectNews(): void {
    for (const subscriber of this.#subscribers) subscriber.quietSteps = 0;
  }

  async #statusesOf<T extends Unconfirmed>(
    transactions: T[],
    observations: Map<string, Observation>,
    { feature, grace = 0 }: { feature: string; grace?: Millis },
  ): Promise<[T, MempoolStatus][]> {
    const { store, clock } = this.#context;
    const follower = this.#follower();
    const rivals = await follower.rivalBlocks();
    const now = steadyNow(clock);
    let mark: number | undefined;

    const statusOf = (transaction: T, observation: Observation): MempoolStatus => {
      const { txids, blocks = [], firstSeenAt, isDropped } = transaction;
      const onRival = blocks.some((hash) => rivals.has(hash));
      const height = onRival ? follower.height : follower.inMempoolAt(txids);
      if (height !== undefined) {
        const isBack = observation.absence !== undefined;
        Object.assign(observation, { seenAtHeight: height, absence: undefined });
        return { state: onRival ? "rival branch" : "mempool", height, isBack };
      }
      if (isDropped) return { state: "dropped" };
      if (!follower.seesMempools) return { state: "unknown", because: "blind" };
      // It may have left the mempool for a block that we have yet to read.
      if (!observation.absence) {
        mark ??= follower.lookNow();
        observation.absence = { since: now, mark };
      }
      const wasRead =
        observation.seenAtHeight !== undefined || txids.some((id) => this.#readAt.has(id));
      const age = Math.max(now - observation.since, clock.now() - (firstSeenAt ?? clock.now()));
      // Only a list that is asked for after the wait can show that it is not there.
      if (!wasRead && age < LISTING_DELAY) observation.absence.mark = follower.mark();
      else if (
        now - observation.absence.since >= grace &&
        follower.hasSeenAllSince(observation.absence.mark)
      )
        return { state: "dropped" };
      return { state: "unknown", because: "not looked yet" };
    };
    const observationOf = (transaction: T): Observation =>
      observations.get(transaction.key) as Observation;
    const statuses = transactions.map((one): [T, MempoolStatus] => [
      one,
      statusOf(one, observationOf(one)),
    ]);

    const drops = statuses.filter(([one, { state }]) => state === "dropped" && !one.isDropped);
    if (drops.length === 0) return statuses;
    // Read last, so that they cover every block which the follower had passed by the time above.
    const gap = await new BlockTree(store.db, this.#network).newestGap();
    const missedBlocks = await owesBlocks(store.db, this.#network, feature);
    for (const drop of drops) {
      if (missedBlocks || (gap && mayBeIn(gap, drop[0], observationOf(drop[0]))))
        drop[1] = { state: "unknown", because: "gap" };
    }
    return statuses;
  }
}

/** Whether a block that nobody could give us came after the transaction was last seen. */
function mayBeIn(
  gap: { height: number; addedAt: Millis },
  { lastSeenHeight, firstSeenAt = 0 }: Unconfirmed,
  { seenAtHeight }: Observation,
): boolean {
  const height = lastSeenHeight ?? seenAtHeight;
  return height === undefined ? gap.addedAt >= firstSeenAt : gap.height > height;
}
