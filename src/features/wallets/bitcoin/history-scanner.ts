import { type Selectable, sql } from "kysely";
import type { Follower } from "../../../core/chain/follow/follower.ts";
import type { Coverage, HistoryPage, HistorySource } from "../../../core/chain/sources/history.ts";
import type { Source } from "../../../core/chain/sources/source.ts";
import { Loop } from "../../../core/scheduler/loop.ts";
import type { Schema } from "../../../core/store/schema.ts";
import type { Secret } from "../../../core/store/secret.ts";
import { asBuffer, type Context, type Tx, takeLock } from "../../../core/store/store.ts";
import { batches, forEachIsolated, groupBy } from "../../../lib/batches.ts";
import type { NetworkName } from "../../../lib/bitcoin/networks.ts";
import { SECOND } from "../../../lib/clock.ts";
import { anyWalletOn, READER, type Wallet, walletsById } from "../wallet.ts";
import { book } from "./bookkeeping.ts";
import { mayPay, mayTouch } from "./prefilter.ts";
import { reread } from "./rereading.ts";
import { advance, frontierOf, nextTurn, scriptPrintsOf, slotsAt } from "./scripts.ts";
import { type Coin, lookBackOn } from "./spends.ts";

/** Ordered from best to worst. */
const COVERAGES = ["full", "partial", "coins", "none"] as const;

/** Scripts that are given up on in one step, when no source has an archive. */
const PAGE = 2000;

/** Sends a script that no source would answer for to the back of the queue. */
const FAILURE_COST = 1000;

/** Keys that are derived for one wallet before the others get their turn. */
const KEYS_PER_TURN = 240;

type Due = Selectable<Schema["wallet_scripts"]>;

export interface Following extends Context {
  network: NetworkName;
  secret: Secret;
  sources: Source[];
  follower(): Follower;
}

/** Keeps each wallet's addresses a gap ahead of its coins, and asks what happened to new ones before. */
export class HistoryScanner {
  hasWallets = false;
  readonly #parts: Following;
  readonly #loops: Loop[];

  constructor(parts: Following) {
    this.#parts = parts;
    const loop = (purpose: string, step: () => Promise<"again" | undefined>): Loop =>
      new Loop(parts, {
        purpose: `${purpose} of wallets on ${parts.network}`,
        period: () => (this.hasWallets ? 2 : 20) * SECOND,
        step,
      });
    // Separate loops, since a node can take minutes to answer.
    this.#loops = [
      loop("derive addresses", () => this.#derive()),
      loop("reread the exports", () => this.#reread()),
      loop("read the history", () => this.#read()),
    ];
  }

  async run(): Promise<void> {
    const { store, signal } = this.#parts;
    for (const loop of this.#loops) store.on("wallets", signal, loop.wake);
    await Promise.all(this.#loops.map((loop) => loop.run()));
  }

  async #derive(): Promise<"again" | undefined> {
    const { store, network } = this.#parts;
    this.hasWallets = await anyWalletOn(store.db, network);
    if (!this.hasWallets) return;
    const all = store.db.selectFrom("wallets").selectAll().where("network", "=", network);
    const wallets = await all.where("outgrown", ">", sql.lit(0)).limit(100).execute();
    for (const wallet of wallets) {
      const used = await store.db
        .selectFrom("wallet_coins")
        .select((eb) => ["branch", eb.fn.max("position").as("position")])
        .where("wallet_id", "=", wallet.id)
        .groupBy("branch")
        .execute();
      const most = KEYS_PER_TURN;
      if ((await advance(this.#parts, wallet, used, { most, whole: true })) >= most) continue;
      await store.write((tx) =>
        tx.db
          .updateTable("wallets")
          .set({ outgrown: 0 })
          .where("id", "=", wallet.id)
          .where("outgrown", "=", wallet.outgrown)
          .execute(),
      );
    }
    return wallets.length > 0 ? "again" : undefined;
  }

  /** Apart from deriving, so that a wallet that cannot be read holds up no other's addresses. */
  async #reread(): Promise<"again" | undefined> {
    const { store, network } = this.#parts;
    const outdated = await store.db
      .selectFrom("wallets")
      .selectAll()
      .where("network", "=", network)
      .where("keys_sealed", "is not", null)
      .where("reader", "<", READER)
      .limit(100)
      .execute();
    await forEachIsolated(outdated, (wallet) => reread(this.#parts, wallet));
    return outdated.length > 0 ? "again" : undefined;
  }

  #due(limit: number): Promise<Due[]> {
    return this.#parts.store.db
      .selectFrom("wallet_scripts")
      .selectAll()
      .where("network", "=", this.#parts.network)
      .where("due", "is not", null)
      .orderBy("due")
      .limit(limit)
      .execute();
  }

  async #read(): Promise<"again" | undefined> {
    const { store, follower, sources } = this.#parts;
    const historySources = follower()
      .upToDate.flatMap((source) => source.historySources)
      .sort((a, b) => a.rank - b.rank);
    // With peers alone there is nobody to wait for, and the wallet says that it has no history.
    const canBeAsked = sources.some((source) => source.historySources.length > 0);
    const first = historySources.length > 0 || !canBeAsked ? await this.#due(1) : [];
    if (first.length === 0) return;
    // From here on the mempools' new transactions are read whole, so nothing falls in between.
    this.hasWallets = true;
    let failure: unknown;
    for (const [n, archive] of historySources.entries()) {
      const scripts = await this.#due(archive.appetite);
      const coins: Coin[] = [];
      try {
        const coverage = await this.#fetchHistory(archive, scripts, coins);
        if (!coverage) continue;
        // A busy address's oldest coins may still be among a node's unspent ones.
        const node =
          coverage === "partial" && historySources.slice(n).find(({ rank }) => rank > archive.rank);
        if (node) await this.#fetchHistory(node, scripts, coins);
        return await this.#finish(scripts, coverage, coins);
      } catch (error) {
        failure = error;
      }
    }
    if (!failure) return this.#finish(await this.#due(PAGE), "none", []);
    await store.write((tx) => requeue(tx, first, (first[0]?.due ?? 0) + FAILURE_COST));
    throw failure;
  }

  async #fetchHistory(
    archive: HistorySource,
    due: Due[],
    coins: Coin[],
  ): Promise<Coverage | undefined> {
    const { store, secret, network, clock } = this.#parts;
    const wallets = await walletsById(
      store.db,
      due.map(({ wallet_id }) => wallet_id),
    );
    const only = new Set(wallets.keys());
    const ranges: Range[] = [];
    for (const wallet of archive.appetite > 1 ? wallets.values() : []) {
      ranges.push(
        ...(await frontierOf(store.db, secret, wallet)).map((range) => ({ ...range, wallet })),
      );
    }
    async function take({ payments, block, minedAt }: HistoryPage): Promise<void> {
      const touching = await mayTouch(
        store,
        payments,
        await mayPay(store, payments, scriptPrintsOf),
      );
      if (touching.length === 0) return;
      const booking = {
        network,
        seenIn: { block, minedAt, past: true },
        now: clock.now(),
        only,
        secret,
      };
      coins.push(...(await store.write((tx) => book(tx, touching, booking))).coins);
    }
    const scripts = due.map(({ script }) => asBuffer(script));
    const beyond = (script: Buffer, positions: number[]) => this.#reach(ranges, script, positions);
    return archive.fetchHistory({ scripts, ranges, take, beyond });
  }

  /** Extends the wallet that a script far past its gap belongs to. */
  async #reach(ranges: Range[], script: Buffer, positions: number[]): Promise<void> {
    for (const { wallet, descriptor, branch } of ranges) {
      for (const position of positions.filter((one) => one < 2 ** 31)) {
        const where = { network: wallet.network, lenient: true, owner: undefined };
        const [slot] = await slotsAt([{ descriptor, branch, position }], where);
        if (!slot?.script.equals(script)) continue;
        await advance(this.#parts, wallet, [{ branch, position }]);
      }
    }
  }

  async #finish(scripts: Due[], coverage: Wallet["history"], coins: Coin[]): Promise<"again"> {
    const { store, network, follower } = this.#parts;
    const better = COVERAGES.slice(0, COVERAGES.indexOf(coverage));
    await store.write(async (tx) => {
      await takeLock(tx, "events");
      await requeue(tx, scripts, null);
      await lookBackOn(tx, network, coins);
      for await (const ids of batches(
        better.length > 0 ? scripts.map(({ wallet_id }) => wallet_id) : [],
      )) {
        await tx.db
          .updateTable("wallets")
          .set({ history: coverage })
          .where("id", "in", ids)
          .where("history", "in", better)
          .execute();
      }
    });
    // No archive of a node knows its mempool.
    if (scripts.length > 1 || (await this.#due(1)).length === 0) follower().rereadMempools();
    return "again";
  }
}

type Range = Awaited<ReturnType<typeof frontierOf>>[number] & { wallet: Wallet };

async function requeue({ db }: Tx, scripts: Due[], due: number | null): Promise<void> {
  for (const same of groupBy(scripts, ({ branch, position }) => `${branch} ${position}`).values()) {
    const { branch, position } = same[0] as Due;
    for await (const ids of batches(same.map(({ wallet_id }) => wallet_id))) {
      await db
        .updateTable("wallet_scripts")
        .set({ due })
        .where("wallet_id", "in", ids)
        .where("branch", "=", branch)
        .where("position", "=", position)
        .execute();
    }
  }
}

/**
 * Requests the history of every address of a wallet again, such as after a better source was added.
 */
export async function rescan(tx: Tx, { id, network }: Wallet): Promise<void> {
  const first = await nextTurn(tx.db, network);
  await tx.db
    .updateTable("wallet_scripts")
    .set((eb) => ({ due: eb("position", "+", first) }))
    .where("wallet_id", "=", id)
    .execute();
  await tx.db.updateTable("wallets").set({ history: "full" }).where("id", "=", id).execute();
  tx.announce("wallets");
}
