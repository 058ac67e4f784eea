// The fee wallet finds its coins in the blocks that are scanned. A network that is idle scans none,
// so for that time a source is asked about the wallet's address.
import { z } from "zod";
import { findOwner } from "../../core/accounts/index.ts";
import type { Follower } from "../../core/chain/follow/follower.ts";
import { forgetSkipped, hasSkippedBlocks } from "../../core/chain/follow/idle.ts";
import type { BlockId, Source } from "../../core/chain/sources/source.ts";
import { Loop } from "../../core/scheduler/loop.ts";
import { type Context, type Db, readJson, writeSetting } from "../../core/store/store.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import { DAY, MINUTE, SECOND } from "../../lib/clock.ts";
import { reasonOf } from "../../lib/errors.ts";
import type { FeeKey } from "./key.ts";

const paidSetting = (network: string): string => `fee wallet paid:${network}`;

export async function isFeeWalletInUse(db: Db, network: NetworkName): Promise<boolean> {
  const deposits = db.selectFrom("fee_deposits").select("coin").where("network", "=", network);
  if (await deposits.limit(1).executeTakeFirst()) return true;
  return (await readJson(db, paidSetting(network), z.boolean())) ?? false;
}

/** The blocks that touch the wallet, the oldest first, by the first source that can say. */
async function blocksOf(
  { db }: Context["store"],
  key: FeeKey,
  sources: Source[],
): Promise<BlockId[]> {
  // Only the owner is shown the address, so without one the source need not learn it.
  if (!(await findOwner(db))) return [];
  let failure: unknown = new Error("no source looks addresses up");
  for (const archive of sources.flatMap(({ historySources }) => historySources)) {
    const blocks: BlockId[] = [];
    try {
      const coverage = await archive.fetchHistory({
        scripts: key.scripts,
        ranges: [],
        take: async ({ block }) => void (block && blocks.push(block)),
        beyond: async () => {},
      });
      if (coverage) return blocks;
    } catch (error) {
      failure = error;
    }
  }
  throw failure;
}

/** While a network is idle: notes a deposit, which puts the network in use. */
export function awaitDeposit(context: Context, key: FeeKey, sources: Source[]): Loop {
  const { store, log, signal } = context;
  return new Loop(context, {
    purpose: `ask after deposits to the ${key.network} fee wallet`,
    period: () => 10 * MINUTE,
    async step() {
      // A failure waits for the next period too, as nothing depends on this network yet.
      const blocks = await blocksOf(store, key, sources).catch((error: unknown) => {
        if (!signal.aborted) log.debug(`Cannot ask after deposits: ${reasonOf(error)}.`);
        return [];
      });
      if (blocks.length > 0)
        await store.write((tx) => writeSetting(tx, paidSetting(key.network), "true"));
    },
  });
}

/** Once the network is followed again: scans the skipped blocks that touch the wallet. */
export function recoverDeposits(context: Context, key: FeeKey, follower: Follower): Loop {
  const { store } = context;
  const { network } = key;
  let done = false;
  return new Loop(context, {
    purpose: `find what the ${network} fee wallet was paid while the network was idle`,
    period: () => (done ? DAY : 5 * SECOND),
    async step() {
      done ||= !(await hasSkippedBlocks(store, network));
      const floor = !done && (await follower.firstBlock());
      if (!floor || follower.upToDate.length === 0) return;
      for (const block of await blocksOf(store, key, follower.upToDate))
        if (block.height < floor.height) await follower.scanOldBlock(block);
      await store.write((tx) => forgetSkipped(tx, network));
    },
  });
}
