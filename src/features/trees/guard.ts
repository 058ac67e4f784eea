import { setImmediate } from "node:timers/promises";
import type { Match } from "../../core/chain/index/key-index.ts";
import type { ChainListener, SeenBatch } from "../../core/chain/listeners.ts";
import type { WatchedItem } from "../../core/chain/sources/source.ts";
import type { Inspection } from "../../core/chain/watcher.ts";
import { Loop } from "../../core/scheduler/loop.ts";
import type { Tx } from "../../core/store/store.ts";
import { groupBy } from "../../lib/batches.ts";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import { outpointName, outpointNamed, parseWhole } from "../../lib/bitcoin/transaction.ts";
import { type Clock, SECOND } from "../../lib/clock.ts";
import type { Position, Step } from "../../lib/planner/index.ts";
import { estimator, type LoadRace, Race, type RaceParts, rungOf } from "../rescue/index.ts";
import { announceTree, warn } from "./announcements.ts";
import { fundingLoop } from "./funding.ts";
import { treePositionOf } from "./position.ts";
import { review, type Target } from "./review.ts";
import { recordSighting } from "./sightings.ts";
import { attachedTrees, busyTrees, holderOf, lockTree, type TreeRow } from "./trees.ts";
import { type UtxoSyncParts, utxoSyncLoop } from "./utxo-sync.ts";

/** Beyond this many of a tree's pushes, one that is in a mempool waits, to save requests. */
const TENDED = 10;

export type GuardParts = RaceParts & UtxoSyncParts;

/** The fee races of one tree's pushes to cold. */
interface TreeRaces {
  /** The state of things when the tree was last reviewed. */
  snapshot: string;
  targets: Target[];
  races: Map<Hash, Race>;
}

/** Guards one network's trees, on the instance that follows it. */
export class TreeGuard implements ChainListener {
  readonly #parts: GuardParts;
  readonly #loops: Loop[];
  readonly #estimate: () => Promise<number | undefined>;
  readonly #racesByTree = new Map<number, TreeRaces>();
  /** Incremented by anything that may move a tree's coins. */
  #changes = 0;

  constructor(parts: GuardParts) {
    const { store, network, signal } = parts;
    this.#parts = parts;
    this.#estimate = estimator(parts);
    const pushing = new Loop(parts, {
      purpose: `push trees to cold on ${network}`,
      period: () => (this.#races().length > 0 ? SECOND / 2 : 10 * SECOND),
      step: () => this.#step(),
    });
    this.#loops = [pushing, utxoSyncLoop(parts), fundingLoop(parts, network)];
    store.on("rescues", signal, () => {
      this.#changes++;
      for (const loop of this.#loops) loop.wake();
    });
  }

  async run(): Promise<void> {
    await Promise.all(this.#loops.map((loop) => loop.run()));
    await Promise.all(this.#races().map(({ sending }) => sending));
  }

  async inspect({ matches, seenIn }: SeenBatch): Promise<Partial<Inspection>> {
    const own = matches.filter(({ purpose }) => purpose === "tree");
    if (own.length === 0) return {};
    const groups = groupBy(own, ({ watchId, transaction }) => `${watchId} ${transaction.txid}`);
    const sightings = [...groups.values()].map((group) => {
      const { watchId, transaction } = group[0] as Match;
      return {
        watchId,
        txid: transaction.txid,
        coins: group.flatMap(({ spent }) => spent.map(outpointName)),
      };
    });
    const record = async (tx: Tx): Promise<void> => {
      for (const sighting of sightings) await recordSighting(tx, this.#parts, sighting, seenIn);
    };
    return { record, doubted: seenIn.hearsay };
  }

  watched(most: number): Promise<WatchedItem[]> {
    return this.#coins(most, ({ holdings }) =>
      holdings.filter(({ spentBy }) => !spentBy?.depth).map(({ coin }) => coin),
    );
  }

  /** Spent coins too: only their scripts show when a step confirms, or loses its block. */
  subscriptions(): Promise<WatchedItem[]> {
    return this.#coins(Infinity, ({ path }) => path.flatMap(({ step }) => step.coins));
  }

  async #coins(
    most: number,
    coinsAt: (position: Position) => Step["coins"],
  ): Promise<WatchedItem[]> {
    const { store, secret, network } = this.#parts;
    const trees = attachedTrees(store.db).where("network", "=", network);
    const items: WatchedItem[] = [];
    for (const treeRow of await trees.where("state", "!=", "closed").orderBy("id").execute()) {
      if (items.length >= most) break;
      const { position } = await treePositionOf(store.db, secret, treeRow);
      for (const { kind, outpoint } of coinsAt(position))
        if (kind !== "cold") items.push({ outpoint: outpointNamed(outpoint) });
      await setImmediate();
    }
    return items.slice(0, most);
  }

  async moved(tx: Tx): Promise<void> {
    tx.announce("rescues");
  }

  #races(): Race[] {
    return [...this.#racesByTree.values()].flatMap(({ races }) => [...races.values()]);
  }

  async #step(): Promise<undefined> {
    const { store, network, follower } = this.#parts;
    const { height = 0, knownHeight } = follower();
    const snapshot = `${height} ${knownHeight} ${this.#changes}`;
    const trees = await busyTrees(store.db, network);
    for (const [id, { races }] of this.#racesByTree) {
      if (trees.some((tree) => tree.id === id)) continue;
      for (const race of races.values()) race.withdraw();
      this.#racesByTree.delete(id);
    }
    // One tree's trouble, or one push's, must not keep the others from their turn.
    const failures: unknown[] = [];
    const failed = (error: unknown): void => void failures.push(error);
    for (const treeRow of trees) {
      const treeRaces = this.#racesByTree.get(treeRow.id) ?? {
        snapshot: "",
        targets: [],
        races: new Map(),
      };
      this.#racesByTree.set(treeRow.id, treeRaces);
      if (treeRaces.snapshot !== snapshot)
        await this.#review(treeRow, treeRaces, snapshot).catch(failed);
      for (const [rank, target] of treeRaces.targets.entries()) {
        if (rank < TENDED || !target.inMempool)
          await this.#race(treeRow, treeRaces, target, height).catch(failed);
      }
    }
    if (failures.length > 0) throw failures[0];
  }

  async #review({ id }: TreeRow, treeRaces: TreeRaces, snapshot: string): Promise<void> {
    const { store, secret, clock, follower } = this.#parts;
    const inMempool = (txid: Hash): boolean => follower().inMempoolAt([txid]) !== undefined;
    treeRaces.targets = await store.write(async (tx) => {
      const treeRow = await lockTree(tx, "id", id);
      const { knownHeight } = follower();
      return treeRow
        ? review(tx, treeRow, { secret, knownHeight, inMempool, now: clock.now() })
        : [];
    });
    treeRaces.snapshot = snapshot;
    for (const [txid, race] of treeRaces.races) {
      if (treeRaces.targets.some(({ step }) => step.txid === txid)) continue;
      race.withdraw();
      treeRaces.races.delete(txid);
    }
  }

  async #race(
    treeRow: TreeRow,
    treeRaces: TreeRaces,
    target: Target,
    reviewedHeight: number,
  ): Promise<void> {
    const { txid, raw, fee } = target.step;
    let race = treeRaces.races.get(txid);
    if (!race) {
      const current = (): Target | undefined =>
        treeRaces.targets.find(({ step }) => step.txid === txid);
      const loadRace = pushRaceLoader(treeRow.id, current, this.#parts.clock);
      race = new Race(
        this.#parts,
        target.trigger,
        [rungOf(parseWhole(raw as Buffer), fee)],
        loadRace,
      );
      treeRaces.races.set(txid, race);
    }
    await race.run(
      { ...target, budget: budgetFor(treeRow, target) },
      this.#estimate,
      reviewedHeight,
    );
  }
}

/** A sweep's budget is the sum of the budgets of the pushes that it replaces. */
const budgetFor = ({ budget }: TreeRow, { step }: Target): number => budget * step.spends.length;

/** Stores a fee race in a push's row, for as long as `current` returns its target. */
function pushRaceLoader(treeId: number, current: () => Target | undefined, clock: Clock): LoadRace {
  return async (tx) => {
    const treeRow = await lockTree(tx, "id", treeId);
    const target = current();
    if (!treeRow || !target) return undefined;
    const { name, txid } = target.step;
    const key = { tree_id: treeId, txid };
    const push = await tx.db
      .selectFrom("tree_pushes")
      .selectAll()
      .where((eb) => eb.and(key))
      .executeTakeFirstOrThrow();
    const update = tx.db.updateTable("tree_pushes").where((eb) => eb.and(key));
    return {
      terms: { ...treeRow, ...target, ...push, budget: budgetFor(treeRow, target) },
      holder: holderOf(treeId, txid),
      async amend(changes) {
        await update.set(changes).execute();
      },
      announce({ kind, words, data }) {
        const type = kind === "broadcast" || kind === "bumped" ? "tree.pushed" : "tree.retried";
        return announceTree(
          tx,
          treeRow,
          { type, words: `${name}: ${words}`, data: { ...data, step: name } },
          clock.now(),
        );
      },
      async warn(danger) {
        const words = danger ? `${name}: ${danger.words}` : null;
        if (words === push.danger) return;
        await update.set({ danger: words, refused: danger?.kind === "refused" ? 1 : 0 }).execute();
        if (danger && words) await warn(tx, treeRow, { ...danger, words }, clock.now());
        tx.announce("rescues");
      },
    };
  };
}
