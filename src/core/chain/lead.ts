// What the instance that leads a chain runs for it: the follower, and every feature's listener.
import { NETWORKS, type NetworkName } from "../../lib/bitcoin/networks.ts";
import type { EvmTx } from "../../lib/evm/blocks.ts";
import type { Feature } from "../feature.ts";
import { pruningLoop } from "../store/prune.ts";
import type { Context } from "../store/store.ts";
import { Broadcaster } from "./broadcaster.ts";
import type { EvmClient } from "./evm-client.ts";
import { BlockFollower } from "./follow/block-follower.ts";
import { BlockTree, blockPruner } from "./follow/blocks.ts";
import { EvmProtocol } from "./follow/evm-protocol.ts";
import { EvmSampler } from "./follow/evm-sampler.ts";
import { Follower } from "./follow/follower.ts";
import { followOnDemand } from "./follow/idle.ts";
import { SourcePool } from "./follow/pool.ts";
import { type ChainStatus, idleStatus } from "./follow/status.ts";
import { findMatches } from "./index/key-index.ts";
import { anyWatchOn } from "./index/watches.ts";
import { type ChainListener, type EvmBatch, Listeners, type SeenBatch } from "./listeners.ts";
import type { SourceMaker } from "./sources/index.ts";
import type { SeenTx } from "./sources/source.ts";
import { MempoolTracker } from "./tracker/mempool.ts";

interface Parts {
  features: Feature[];
  maker: SourceMaker;
  reports: {
    publish(
      context: Context,
      network: string,
      of: { status(): Promise<ChainStatus> },
    ): Promise<void>;
  };
}

/** Runs until the context's signal aborts. A default network is followed only while it is in use. */
export function leadBitcoin(parts: Parts, network: NetworkName, context: Context): Promise<void> {
  const { features, maker, reports } = parts;
  const follow = (context: Context): Promise<void> => followBitcoin(parts, network, context);
  if (!maker.isDefault(network)) return follow(context);
  return followOnDemand(context, {
    network,
    follow,
    async isInUse({ db }) {
      if (await anyWatchOn(db, network)) return true;
      for (const feature of features) if (await feature.uses?.(db, network)) return true;
      return false;
    },
    idle(leading) {
      // A network on which nothing is watched degrades nothing, so nobody reports on this branch.
      const [context] = branchesOf(leading);
      const sources = maker.make(network, context);
      const names = sources.map(({ name }) => name);
      return Promise.all([
        reports.publish(context, network, { status: async () => idleStatus(network, names) }),
        ...features.map((feature) => feature.whileIdle?.({ ...context, network, sources }).run()),
      ]);
    },
  });
}

/** A chain's status names the features' stuck tasks. Those of a source show in that source's state. */
function branchesOf(context: Context): [features: Context, sources: Context] {
  const branch = (): Context => ({ ...context, scheduler: context.scheduler?.branch() });
  return [branch(), branch()];
}

async function followBitcoin(parts: Parts, network: NetworkName, leading: Context): Promise<void> {
  const [context, ofSources] = branchesOf(leading);
  const sources = parts.maker.make(network, ofSources);
  const broadcaster = new Broadcaster(sources, context.clock);
  const chain = { ...context, network, sources, broadcaster, follower: (): Follower => follower };
  const tracker = new MempoolTracker(context, network, chain.follower);
  const listeners = new Map<string, ChainListener>([["tracker", tracker]]);
  for (const { name, onBitcoin } of parts.features) {
    const listener = onBitcoin?.({ ...chain, track: (what) => tracker.track(name, what) });
    if (listener) listeners.set(name, listener);
  }
  const watcher = new Listeners<SeenTx, SeenBatch>({
    ...chain,
    listeners,
    // Each transaction is looked up once, however many features have watches.
    batchOf: async (transactions, seenIn) => {
      return {
        transactions,
        seenIn,
        matches: await findMatches(context.store, network, transactions),
      };
    },
    fetchBlock: (block) => follower.fetchBlock(block),
  });
  const follower = await Follower.open({
    ...ofSources,
    network: NETWORKS[network],
    sources,
    watcher,
  });
  await run(parts, network, context, follower, watcher);
}

export async function leadEvm(parts: Parts, client: EvmClient, leading: Context): Promise<void> {
  const [context, ofSources] = branchesOf(leading);
  const network = client.name;
  const protocol = new EvmProtocol(network, context.store);
  const sources = parts.maker.makeEvm(network, ofSources);
  const sampleEvery = sources[0]?.sampleEvery;
  protocol.sampleEvery = sampleEvery;
  const listeners = new Map<string, ChainListener<EvmBatch>>();
  for (const { name, onEvm } of parts.features) {
    const listener = await onEvm?.({ ...context, network, client, protocol });
    if (listener) listeners.set(name, listener);
  }
  const watcher = new Listeners<EvmTx, EvmBatch>({
    ...context,
    network,
    listeners,
    batchOf: async (transactions, seenIn) => ({ transactions, seenIn }),
    fetchBlock: (block) => follower.fetchBlock(block),
  });
  const tree = new BlockTree(context.store.db, network);
  const pool = new SourcePool(protocol, sources);
  const following = { ...ofSources, network: { name: network }, tree, pool, watcher };
  const follower: BlockFollower<EvmTx> = new BlockFollower(following, await tree.tip());
  const sampler = sampleEvery === undefined ? undefined : new EvmSampler(following, sampleEvery);
  await run(parts, network, context, sampler ?? follower, watcher);
}

function run<T, Batch>(
  { reports }: Parts,
  network: string,
  context: Context,
  follower: Pick<BlockFollower<T>, "run" | "status">,
  listeners: Listeners<T, Batch>,
): Promise<unknown> {
  async function status(): Promise<ChainStatus> {
    const stuckTasks = context.scheduler?.stuck() ?? [];
    return { ...(await follower.status()), ...(stuckTasks.length > 0 && { stuckTasks }) };
  }
  return Promise.all([
    follower.run(),
    listeners.run(),
    pruningLoop(context, [blockPruner(network)]).run(),
    reports.publish(context, network, { status }),
  ]);
}
