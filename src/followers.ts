import type { Audit } from "./core/accounts/index.ts";
import { Broadcaster } from "./core/chain/broadcaster.ts";
import type { EvmClient } from "./core/chain/evm-client.ts";
import { BlockFollower } from "./core/chain/follow/block-follower.ts";
import { BlockTree, blockPruner } from "./core/chain/follow/blocks.ts";
import { EvmProtocol } from "./core/chain/follow/evm-protocol.ts";
import { Follower } from "./core/chain/follow/follower.ts";
import { followOnDemand } from "./core/chain/follow/idle.ts";
import { SourcePool } from "./core/chain/follow/pool.ts";
import { idleStatus } from "./core/chain/follow/status.ts";
import { anyWatchOn } from "./core/chain/index/watches.ts";
import { type Duty, evmWatcherOf, watcherOf } from "./core/chain/listeners.ts";
import type { SourceMaker } from "./core/chain/sources/index.ts";
import { announceMove, anyoneAwaitsBlocks } from "./core/delivery/block-events.ts";
import { pruningLoop } from "./core/store/prune.ts";
import type { Secret } from "./core/store/secret.ts";
import type { Context } from "./core/store/store.ts";
import { BILLING_CHAIN, type BillingTerms, paymentListener } from "./features/billing/index.ts";
import {
  awaitDeposit,
  FeeKey,
  feeWalletListener,
  isFeeWalletInUse,
  recoverDeposits,
  withdrawalLoop,
} from "./features/fee-wallet/index.ts";
import type { Reports } from "./features/health/index.ts";
import { Rescuer } from "./features/rescue/index.ts";
import { TreeGuard } from "./features/trees/index.ts";
import { guardVaults, type Responder } from "./features/vaults/index.ts";
import { anyWalletOn, loadEvmListener, WalletListener } from "./features/wallets/index.ts";
import { NETWORKS, type NetworkName } from "./lib/bitcoin/networks.ts";

interface Parts {
  maker: SourceMaker;
  secret: Secret;
  audit: Audit;
  reports: Reports;
  responder: Responder;
  withCommitments: boolean;
  billing?: BillingTerms | undefined;
}

/** All that the instance which leads a Bitcoin network does for it, until its term ends. */
export function leadBitcoin(
  parts: Parts,
  network: NetworkName,
  context: Context,
  dutiesFor: (context: Context) => Duty[],
): Promise<void> {
  const { maker, secret, reports } = parts;
  const follow = (context: Context): Promise<void> =>
    followBitcoin(parts, network, context, dutiesFor(context));
  if (!maker.isDefault(network)) return follow(context);
  return followOnDemand(context, {
    network,
    follow,
    isInUse: async ({ db }) =>
      (await anyWatchOn(db, network)) ||
      (await anyWalletOn(db, network)) ||
      (await isFeeWalletInUse(db, network)) ||
      anyoneAwaitsBlocks(db),
    idle(context) {
      const sources = maker.make(network, context);
      const status = idleStatus(
        network,
        sources.map(({ name }) => name),
      );
      return Promise.all([
        reports.publish(context, network, { status: async () => status }),
        awaitDeposit(context, new FeeKey(secret, network), sources).run(),
      ]);
    },
  });
}

async function followBitcoin(
  parts: Parts,
  network: NetworkName,
  context: Context,
  duties: Duty[],
): Promise<void> {
  const { maker, secret, reports, responder, withCommitments } = parts;
  const sources = maker.make(network, context);
  const [broadcaster, key] = [new Broadcaster(sources, context.clock), new FeeKey(secret, network)];
  const common = { ...context, network, secret, follower: (): Follower => follower };
  const vaults = guardVaults({ ...common, withCommitments, responder });
  const rescuer = new Rescuer({ ...common, broadcaster, key });
  const trees = new TreeGuard({ ...common, broadcaster, key, sources, ring: vaults.listener.ring });
  const wallets = new WalletListener(common);
  const listeners = [
    vaults.listener,
    feeWalletListener(context.store, key),
    rescuer,
    trees,
    wallets,
    ...duties,
  ];
  const watcher = watcherOf(context.store, network, listeners);
  const follower = await Follower.open({
    ...context,
    network: NETWORKS[network],
    sources,
    watcher,
  });
  const tasks = [
    withdrawalLoop(context, network, broadcaster),
    recoverDeposits(context, key, follower),
    pruningLoop(context, [blockPruner(network)]),
  ];
  const jobs = [follower, vaults, rescuer, trees, wallets, ...duties, ...tasks];
  await Promise.all([...jobs.map((job) => job.run()), reports.publish(context, network, follower)]);
}

/** Likewise, for an EVM chain. */
export async function followEvm(
  parts: Parts,
  evmClient: EvmClient,
  context: Context,
  duties: Duty[],
): Promise<void> {
  const { maker, audit, reports, billing } = parts;
  const { name } = evmClient;
  const protocol = new EvmProtocol(name, context.store);
  const watcher = evmWatcherOf([
    { moved: (tx, move) => announceMove(tx, name, move, context.clock.now()) },
    (await loadEvmListener())(context, protocol, evmClient),
    ...(billing && name === BILLING_CHAIN ? [paymentListener({ ...context, audit }, billing)] : []),
    ...duties,
  ]);
  const [tree, pool] = [
    new BlockTree(context.store.db, name),
    new SourcePool(protocol, maker.makeEvm(name, context)),
  ];
  const follower = new BlockFollower(
    { ...context, network: { name }, tree, pool, watcher },
    await tree.tip(),
  );
  const pruning = pruningLoop(context, [blockPruner(name)]);
  const jobs = [follower, pruning, ...duties];
  await Promise.all([...jobs.map((job) => job.run()), reports.publish(context, name, follower)]);
}
