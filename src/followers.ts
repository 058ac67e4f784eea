import type { Audit } from "./core/accounts/index.ts";
import { Carrier } from "./core/chain/broadcaster.ts";
import type { EvmDesk } from "./core/chain/evm-client.ts";
import { BlockFollower } from "./core/chain/follow/block-follower.ts";
import { BlockTree, blockPruner } from "./core/chain/follow/blocks.ts";
import { EvmProtocol } from "./core/chain/follow/evm-protocol.ts";
import { Follower } from "./core/chain/follow/follower.ts";
import { followOnDemand } from "./core/chain/follow/idle.ts";
import { Pool } from "./core/chain/follow/pool.ts";
import { idleStatus } from "./core/chain/follow/status.ts";
import { anyWatchOn } from "./core/chain/index/watches.ts";
import { type Duty, evmWatcherOf, watcherOf } from "./core/chain/lookouts.ts";
import type { SourceMaker } from "./core/chain/sources/index.ts";
import { announceMove, anyoneAwaitsBlocks } from "./core/delivery/block-events.ts";
import { pruningLoop } from "./core/store/prune.ts";
import type { Secret } from "./core/store/secret.ts";
import type { Term } from "./core/store/store.ts";
import { BILLING_CHAIN, type BillingTerms, paymentLookout } from "./features/billing/index.ts";
import {
  awaitDeposit,
  FeeKey,
  feeLookout,
  isFeeWalletInUse,
  recoverDeposits,
  withdrawalLoop,
} from "./features/fee-wallet/index.ts";
import type { Reports } from "./features/health/index.ts";
import { Rescuer } from "./features/rescue/index.ts";
import { TreeGuard } from "./features/trees/index.ts";
import { guardVaults, type Responder } from "./features/vaults/index.ts";
import { anyWalletOn, loadEvmLookout, WalletLookout } from "./features/wallets/index.ts";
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
  term: Term,
  dutiesFor: (term: Term) => Duty[],
): Promise<void> {
  const { maker, secret, reports } = parts;
  const follow = (term: Term): Promise<void> =>
    followBitcoin(parts, network, term, dutiesFor(term));
  if (!maker.isDefault(network)) return follow(term);
  return followOnDemand(term, {
    network,
    follow,
    isInUse: async ({ db }) =>
      (await anyWatchOn(db, network)) ||
      (await anyWalletOn(db, network)) ||
      (await isFeeWalletInUse(db, network)) ||
      anyoneAwaitsBlocks(db),
    idle(term) {
      const sources = maker.make(network, term);
      const status = idleStatus(
        network,
        sources.map(({ name }) => name),
      );
      return Promise.all([
        reports.publish(term, network, { status: async () => status }),
        awaitDeposit(term, new FeeKey(secret, network), sources).run(),
      ]);
    },
  });
}

async function followBitcoin(
  parts: Parts,
  network: NetworkName,
  term: Term,
  duties: Duty[],
): Promise<void> {
  const { maker, secret, reports, responder, withCommitments } = parts;
  const sources = maker.make(network, term);
  const [carrier, key] = [new Carrier(sources, term.clock), new FeeKey(secret, network)];
  const common = { ...term, network, secret, follower: (): Follower => follower };
  const vaults = guardVaults({ ...common, withCommitments, responder });
  const rescuer = new Rescuer({ ...common, carrier, key });
  const trees = new TreeGuard({ ...common, carrier, key, sources, ring: vaults.lookout.ring });
  const wallets = new WalletLookout(common);
  const lookouts = [
    vaults.lookout,
    feeLookout(term.store, key),
    rescuer,
    trees,
    wallets,
    ...duties,
  ];
  const watcher = watcherOf(term.store, network, lookouts);
  const follower = await Follower.open({ ...term, network: NETWORKS[network], sources, watcher });
  const chores = [
    withdrawalLoop(term, network, carrier),
    recoverDeposits(term, key, follower),
    pruningLoop(term, [blockPruner(network)]),
  ];
  const jobs = [follower, vaults, rescuer, trees, wallets, ...duties, ...chores];
  await Promise.all([...jobs.map((job) => job.run()), reports.publish(term, network, follower)]);
}

/** Likewise, for an EVM chain. */
export async function followEvm(
  parts: Parts,
  desk: EvmDesk,
  term: Term,
  duties: Duty[],
): Promise<void> {
  const { maker, audit, reports, billing } = parts;
  const { name } = desk;
  const protocol = new EvmProtocol(name, term.store);
  const watcher = evmWatcherOf([
    { moved: (tx, move) => announceMove(tx, name, move, term.clock.now()) },
    (await loadEvmLookout())(term, protocol, desk),
    ...(billing && name === BILLING_CHAIN ? [paymentLookout({ ...term, audit }, billing)] : []),
    ...duties,
  ]);
  const [tree, pool] = [
    new BlockTree(term.store.db, name),
    new Pool(protocol, maker.makeEvm(name, term)),
  ];
  const follower = new BlockFollower(
    { ...term, network: { name }, tree, pool, watcher },
    await tree.tip(),
  );
  const pruning = pruningLoop(term, [blockPruner(name)]);
  const jobs = [follower, pruning, ...duties];
  await Promise.all([...jobs.map((job) => job.run()), reports.publish(term, name, follower)]);
}
