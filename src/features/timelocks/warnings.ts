// Tells a wallet's channels as its coins' recovery paths come to open.
import type { ChainListener } from "../../core/chain/listeners.ts";
import type { BlockId } from "../../core/chain/sources/source.ts";
import { tipOf } from "../../core/chain/tracker/status.ts";
import type { BitcoinChain } from "../../core/feature.ts";
import { Loop } from "../../core/scheduler/loop.ts";
import { PRUNE_BATCH, type Pruner } from "../../core/store/prune.ts";
import { type Tx, writeUnderLock } from "../../core/store/store.ts";
import { batches, forEachIsolated } from "../../lib/batches.ts";
import { isRelativeTime, nameOfLocks } from "../../lib/bitcoin/spending-paths.ts";
import { MINUTE, type Millis, SECOND, steadyNow } from "../../lib/clock.ts";
import { announceWallets, nameOf, type Wallet, watchedWallets } from "../wallets/index.ts";
import { type CoinPath, coinPathsOf, countsTime } from "./coins.ts";
import type { LockedWallet, LockedWallets } from "./locked-wallets.ts";
import { MedianTimes, startsOf } from "./median-times.ts";
import { dueWarnings } from "./rules.ts";
import { type Group, groupsOf, remedyFor, sentenceOf, waitOf } from "./texts.ts";

/** In one group of an event. The wallet's page has them all. */
const MOST_OUTPOINTS = 20;

/** Without a new block or a new coin, the wallets are looked at this often. */
const ROUTINE: Millis = MINUTE;

/** A new wallet's old coins come in one by one. Its warning waits for a lull, but not for long. */
const [LULL, NEW_FOR]: [Millis, Millis] = [5 * SECOND, 10 * MINUTE];

/** Each costs twelve requests, so a wallet with many coins gets its exact times over several rounds. */
const STARTS_PER_ROUND = 10;

function announce(tx: Tx, wallet: Wallet, due: CoinPath[], now: Millis): Promise<void> {
  const groups = groupsOf(due);
  const { stage, soonest } = groups[0] as Group;
  const remedies = new Set(groups.map((group) => remedyFor(group.soonest.path)));
  const danger = "An open path can spend without the primary keys.";
  const paths = groups.map(({ stage, soonest, coins, sats }) => ({
    recoveryPath: soonest.path.number,
    timelock: nameOfLocks(soonest.path),
    stage,
    coins: coins.length,
    valueSats: String(sats),
    blocksLeft: soonest.blocksLeft ?? null,
    expectedAt: stage === "open" ? null : now + (soonest.timeLeft ?? 0),
    outpoints: coins.slice(0, MOST_OUTPOINTS).map(({ holding }) => holding.coin),
  }));
  const when = stage === "open" ? "is open" : `opens ${waitOf(soonest)}`;
  const event = {
    type: `wallet.recovery_${stage === "closed" ? "approaching" : stage}` as const,
    network: wallet.network,
    title: `A recovery path of wallet ${nameOf(wallet)} ${when}`,
    body: `${groups.map(sentenceOf).join("\n")}\n\n${[danger, ...remedies].join(" ")}`,
    data: { network: wallet.network, stage, paths },
  };
  return announceWallets(tx, [[wallet, event]], now);
}

async function markTold(tx: Tx, wallet: Wallet, due: CoinPath[], height: number): Promise<void> {
  for await (const some of batches(due)) {
    const rows = some.map(({ holding: { coin }, path, stage }) => {
      return { wallet_id: wallet.id, coin, timelock: nameOfLocks(path), stage, height };
    });
    await tx.db
      .insertInto("timelock_warnings")
      .values(rows)
      .onConflict((conflict) =>
        conflict
          .columns(["wallet_id", "coin", "timelock"])
          .doUpdateSet((eb) => ({ stage: eb.ref("excluded.stage"), height })),
      )
      .execute();
  }
}

/** Works from what is stored, and not from each block, so that a restart or a reorg needs no care. */
export class RecoveryWarner implements ChainListener {
  readonly #chain: BitcoinChain;
  readonly #lockedWallets: LockedWallets;
  readonly #medianTimes: MedianTimes;
  readonly #loop: Loop;
  /** For each new wallet, how many coin paths it has, and since when. */
  readonly #lulls = new Map<number, { count: number; since: Millis }>();
  #hasWork = true;
  #hasWallets = false;
  #last = { tip: "", at: Number.NEGATIVE_INFINITY };

  constructor(chain: BitcoinChain, lockedWallets: LockedWallets) {
    this.#chain = chain;
    this.#lockedWallets = lockedWallets;
    this.#medianTimes = new MedianTimes(chain);
    this.#loop = new Loop(chain, {
      purpose: `check the timelocks of wallets on ${chain.network}`,
      period: () => (this.#hasWallets ? 2 : 5) * SECOND,
      step: () => this.#step(),
      failed: () => this.#wantRound(),
    });
  }

  run(): Promise<void> {
    const { store, signal } = this.#chain;
    store.on("wallets", signal, () => this.#wantRound());
    return this.#loop.run();
  }

  #wantRound(): void {
    this.#hasWork = true;
  }

  async #step(): Promise<undefined> {
    const { store, network, clock } = this.#chain;
    const isDue = this.#hasWork || steadyNow(clock) - this.#last.at >= ROUTINE;
    const tip = isDue || this.#hasWallets ? await tipOf(store.db, network) : undefined;
    if (!tip || (!isDue && tip.hash === this.#last.tip)) return;
    this.#hasWork = false;
    this.#last = { tip: tip.hash, at: steadyNow(clock) };
    const all = await this.#lockedWallets.among(store.db, { network });
    this.#hasWallets = all.length > 0;
    const isTimed = ({ paths }: LockedWallet): boolean => paths.some(countsTime);
    // Locks in blocks need no source, so they go first. Without headers, the others are estimated.
    const jobs = [
      ...all.filter((one) => !isTimed(one)).map((one) => () => this.#review(one, tip)),
      ...(all.some(isTimed) ? [() => this.#medianTimes.learnTip(tip)] : []),
      ...all
        .filter(isTimed)
        .flatMap((one) => [() => this.#learnStarts(one, tip), () => this.#review(one, tip)]),
    ];
    await forEachIsolated(jobs, (job) => job());
  }

  /** The coins whose paths open soonest go first. */
  async #learnStarts(locked: LockedWallet, { height }: BlockId): Promise<void> {
    const { store, clock } = this.#chain;
    const blocks = (await coinPathsOf(store.db, locked, { height, now: clock.now() }))
      .filter(({ path }) => isRelativeTime(path.older))
      .flatMap(({ holding }) => holding.block ?? []);
    const byHash = new Map(blocks.map((block) => [block.hash, block]));
    for (const hash of (await startsOf(store.db, [...byHash.keys()])).keys()) byHash.delete(hash);
    if (byHash.size > STARTS_PER_ROUND) this.#wantRound();
    for (const block of [...byHash.values()].slice(0, STARTS_PER_ROUND))
      await this.#medianTimes.learnStart(block);
  }

  async #review(locked: LockedWallet, { height }: BlockId): Promise<void> {
    const { store, clock } = this.#chain;
    const { wallet } = locked;
    const coinPaths = await coinPathsOf(store.db, locked, { height, now: clock.now() });
    if (coinPaths.every(({ stage }) => stage === "closed")) return;
    const rows = store.db.selectFrom("timelock_warnings").selectAll();
    const told = await rows.where("wallet_id", "=", wallet.id).execute();
    const due = dueWarnings(coinPaths, told, height);
    if (due.length === 0) return;
    if (told.length === 0 && this.#isFilling(wallet, due)) return this.#wantRound();
    this.#lulls.delete(wallet.id);
    await writeUnderLock(store, async (tx) => {
      const current = watchedWallets(tx.db).selectAll().where("id", "=", wallet.id);
      const watched = await current.executeTakeFirst();
      if (!watched) return;
      await markTold(tx, watched, due, height);
      await announce(tx, watched, due, clock.now());
    });
  }

  /** Whether more coins from before the watch may be about to turn up. */
  #isFilling({ id, created_at, from_height }: Wallet, due: CoinPath[]): boolean {
    const { clock } = this.#chain;
    const isOld = ({ holding }: CoinPath): boolean =>
      from_height === null || (holding.block?.height ?? 0) <= from_height;
    if (Math.abs(clock.now() - created_at) >= NEW_FOR || !due.some(isOld)) return false;
    const before = this.#lulls.get(id);
    const since = before?.count === due.length ? before.since : steadyNow(clock);
    this.#lulls.set(id, { count: due.length, since });
    return steadyNow(clock) - since < LULL;
  }
}

/** Forgets what was told of wallets that have been deleted. */
export const pruneWarnings: Pruner = async ({ db }) => {
  const some = await db
    .selectFrom("timelock_warnings")
    .select(["wallet_id", "coin"])
    .where("wallet_id", "not in", watchedWallets(db).select("id"))
    .orderBy("wallet_id")
    .limit(PRUNE_BATCH)
    .execute();
  if (!some[0]) return 0;
  const coins = some.map(({ coin }) => coin);
  const gone = db.deleteFrom("timelock_warnings").where("wallet_id", "=", some[0].wallet_id);
  return Number((await gone.where("coin", "in", coins).executeTakeFirstOrThrow()).numDeletedRows);
};
