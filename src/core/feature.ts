import type { NetworkName } from "../lib/bitcoin/networks.ts";
import type { AlertKind } from "./alerts/index.ts";
import type { Broadcaster } from "./chain/broadcaster.ts";
import type { EvmClient } from "./chain/evm-client.ts";
import type { EvmProtocol } from "./chain/follow/evm-protocol.ts";
import type { Follower } from "./chain/follow/follower.ts";
import type { ChainListener, EvmBatch } from "./chain/listeners.ts";
import type { Source } from "./chain/sources/source.ts";
import type { Subscription, Unconfirmed } from "./chain/tracker/mempool.ts";
import type { Server } from "./http/server.ts";
import type { Check } from "./protection/check.ts";
import type { Findings, Party, Scope } from "./protection/scope.ts";
import type { Loop } from "./scheduler/loop.ts";
import type { Pruner } from "./store/prune.ts";
import type { Context, Db } from "./store/store.ts";

/** A Bitcoin network, while this instance is the one that follows it. */
export interface BitcoinChain extends Context {
  network: NetworkName;
  sources: Source[];
  broadcaster: Broadcaster;
  /** It is made from the features' listeners, so it can be asked for only once they run. */
  follower(): Follower;
  /** Has the tracker say where this feature's unconfirmed transactions stand. */
  track<T extends Unconfirmed>(subscription: Subscription<T>): void;
}

/** Likewise, an EVM chain. */
export interface EvmChain extends Context {
  network: string;
  client: EvmClient;
  protocol: EvmProtocol;
}

/** All that a feature adds to the tower. The list of them is in `app.ts`. */
export interface Feature {
  /** Names it in health and in the log. It is stored with what the feature failed to process. */
  name: string;
  /** Runs once, before the tower serves. */
  prepare?(): Promise<void>;
  /** What is wrong with it now, for health. */
  problems?(): string[];

  /** Routes under the conventions of `/api`, each of which says who may call it. */
  routes?(api: Server): void;
  /** Any other routes. */
  pages?(server: Server): Promise<void> | void;

  /** Its events that remind until they are answered. */
  alerts?: AlertKind[];

  /** Its checks of whether a party's coins are protected. */
  protection?(scope: Scope): Promise<Findings>;
  /** The checks that are made only in a drill. They change nothing. */
  rehearse?(party: Party): Promise<Check[]>;

  /** Background work for every instance. */
  workers?(): Loop[];
  /** Background work for one instance at a time. `post` completes "This instance is the one to …". */
  leaderWorker?: { post: string; run(context: Context): Promise<unknown> } | undefined;
  pruners?: Pruner[];

  onBitcoin?(chain: BitcoinChain): ChainListener | undefined;
  onEvm?(chain: EvmChain): Promise<ChainListener<EvmBatch>> | ChainListener<EvmBatch> | undefined;
  /** Whether it has anything on a default network. One that no feature uses is not followed. */
  uses?(db: Db, network: NetworkName): Promise<boolean>;
  whileIdle?(chain: Context & Pick<BitcoinChain, "network" | "sources">): Loop;
}
