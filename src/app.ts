import { setMaxListeners } from "node:events";
import { existsSync } from "node:fs";
import { setTimeout } from "node:timers/promises";
import { Audit, accountPruners, addAccounts, findOwner, setupToken } from "./accounts/index.ts";
import { type Clock, type Millis, SECOND } from "./base/clock.ts";
import type { Log } from "./base/log.ts";
import type { Runtime } from "./base/loop.ts";
import { NETWORKS, type NetworkName } from "./bitcoin/networks.ts";
import { blockPruner } from "./chain/blocks.ts";
import { Carrier } from "./chain/carrier.ts";
import { Follower } from "./chain/follower.ts";
import { watcherOf } from "./chain/lookouts.ts";
import { SourceMaker } from "./chain/sources/index.ts";
import type { SourceSpec } from "./chain/sources/spec.ts";
import { neglectedNetworks } from "./chain/watches.ts";
import { addDashboard, addOverviewRoute } from "./dashboard/index.ts";
import { addFeeWalletRoutes, FeeKey, feeLookout, withdrawalLoop } from "./fee-wallet/index.ts";
import {
  addHealthRoutes,
  addLagRoute,
  assess,
  type Health,
  heartbeatLoop,
  Metrics,
  pruneLag,
  Reports,
  selfWatchLoop,
  writeProbeLoop,
} from "./health/index.ts";
import { addApi } from "./http/api.ts";
import { addOpenApi } from "./http/openapi.ts";
import { createServer, listen, type ServerOptions, urlsOf } from "./http/server.ts";
import { baseOf } from "./net/address.ts";
import { type OutboundOptions, Routes } from "./net/outbound.ts";
import type { Services, Target } from "./notify/channels/channel.ts";
import { Channels } from "./notify/channels/index.ts";
import { Courier } from "./notify/courier.ts";
import { pruneEvents } from "./notify/events.ts";
import { pruneMessages } from "./notify/messages.ts";
import { breakLeases, pruneDeliveries } from "./notify/outbox.ts";
import { Expo } from "./notify/push/expo.ts";
import { Pusher } from "./notify/push/pusher.ts";
import { addRescueRoutes, addVerdictRoutes, Rescuer, rescueResponder } from "./rescue/index.ts";
import { type Location, openDatabase, unusable } from "./store/open.ts";
import { pruningLoop } from "./store/prune.ts";
import { loadSecret } from "./store/secret.ts";
import type { Database, Term } from "./store/store.ts";
import { addOrderRoutes, addTreeRoutes, TreeGuard, treeOver } from "./trees/index.ts";
import {
  addAlertRoutes,
  addAnswerPage,
  addRewindRoutes,
  addressFile,
  addVaultRoutes,
  guardVaults,
  importRewindFiles,
  keepFlagChannels,
  pruneAlerts,
  type Responder,
  reminderLoop,
  vaultTopics,
} from "./vaults/index.ts";
import { addWebhooks } from "./webhooks/index.ts";

/** How long requests and pushes that are under way get to finish when the tower stops. */
const GRACE: Millis = 2 * SECOND;

const API = [
  addAccounts,
  addVaultRoutes,
  addAlertRoutes,
  addRescueRoutes,
  addVerdictRoutes,
  addTreeRoutes,
  addOrderRoutes,
  addFeeWalletRoutes,
  addWebhooks,
  addOverviewRoute,
  addLagRoute,
];

const PRUNERS = [
  pruneDeliveries,
  pruneMessages,
  pruneEvents,
  pruneAlerts,
  pruneLag,
  ...accountPruners,
];

export interface Config extends Location, ServerOptions, OutboundOptions, Services {
  port: number;
  host?: string | undefined;
  secretKey?: Buffer | undefined;
  sources: SourceSpec[];
  withCommitments: boolean;
  expoUrl: URL;
  expoAccessToken?: string | undefined;
  heartbeatUrl?: URL | undefined;
  metricsToken?: string | undefined;
  publicUrl?: URL | undefined;
  notify?: Target[] | undefined;
  notifySecret?: string | undefined;
  openSignup?: boolean | undefined;
  allowPrivateTargets?: boolean | undefined;
}

export interface Tower {
  port: number;
  /** As people reach it. */
  url: string;
  /** Makes the tower's owner. Undefined if it had one when it started. */
  setupLink: string | undefined;
  networks: NetworkName[];
  evmChains: string[];
  store: Database;
  health(): Promise<Health>;
  stop(): Promise<void>;
}

/** Wires every part together and starts it. A `SetupError` means that nothing is left running. */
export async function startTower(config: Config, clock: Clock, log: Log): Promise<Tower> {
  const store = await openDatabase(config);
  try {
    return await startOn(store, config, clock, log);
  } catch (error) {
    await store.close();
    throw unusable(config, error);
  }
}

async function startOn(store: Database, config: Config, clock: Clock, log: Log): Promise<Tower> {
  const { folder, withCommitments } = config;
  const [stopping, cutOff] = [new AbortController(), new AbortController()];
  setMaxListeners(0, stopping.signal, cutOff.signal);
  const runtime: Runtime = { clock, log, signal: stopping.signal };
  const routes = new Routes(config);
  const sources = new SourceMaker(config.sources, routes);
  const { networks, evmChains } = sources;
  const secret = await loadSecret(store, folder, config.secretKey);
  const reports = new Reports(store.db);
  const audit = new Audit({ secret, clock });
  const channels = new Channels({ ...config, routes, clock, secret, signal: cutOff.signal });
  const responder = responderOn(clock);
  let url = "";
  const publicUrl = (): string => url;
  const parts = {
    ...config,
    ...runtime,
    store,
    secret,
    networks,
    chains: [...networks, ...evmChains],
    reports,
    audit,
    channels,
    responder,
    publicUrl,
  };
  const flagChannels = await keepFlagChannels(parts);
  if (store.engine === "sqlite") await store.write((tx) => breakLeases(tx, clock.now()));
  await importRewindFiles(parts);
  await warnOfOmissions(store, config, networks, log);

  const metrics = new Metrics(parts);
  const { alertDelivered } = metrics;
  const expo = { url: config.expoUrl, accessToken: config.expoAccessToken };
  const channel = new Expo({ ...expo, outbound: routes.usual, signal: cutOff.signal }, parts);
  const pusher = new Pusher({ ...parts, channel, topics: vaultTopics, alertDelivered });
  const courier = new Courier({ ...parts, alertDelivered });

  const server = await createServer(config, log);
  const served = { ...parts, metrics, courier, limited: config.rateLimit > 0 };
  await addOpenApi(server);
  addRewindRoutes(server, served);
  addHealthRoutes(server, served);
  await addApi(server, (api) => {
    for (const add of API) add(api, served);
  });
  await addAnswerPage(server, served);
  await addDashboard(server);
  const owned = await findOwner(store.db);
  const port = await listen(server, config.port, config.host);
  url = config.publicUrl ? baseOf(config.publicUrl) : (urlsOf(config.host, port)[0] as string);

  async function follow(name: NetworkName, term: Term): Promise<void> {
    const own = sources.make(name, term);
    const [carrier, key] = [new Carrier(own, clock), new FeeKey(secret, name)];
    const common = { ...term, network: name, follower: (): Follower => follower };
    const vaults = guardVaults({ ...common, withCommitments, responder });
    const rescuer = new Rescuer({ ...common, secret, carrier, key });
    const trees = new TreeGuard({
      ...common,
      secret,
      carrier,
      key,
      sources: own,
      ring: vaults.lookout.ring,
    });
    const watcher = watcherOf(term.store, name, [
      vaults.lookout,
      feeLookout(term.store, key),
      rescuer,
      trees,
    ]);
    const follower = await Follower.open({
      ...term,
      network: NETWORKS[name],
      sources: own,
      watcher,
    });
    const jobs = [
      follower,
      vaults,
      rescuer,
      trees,
      withdrawalLoop(term, name, carrier),
      pruningLoop(term, [blockPruner(name)]),
    ];
    await Promise.all([...jobs.map((job) => job.run()), reports.publish(term, name, follower)]);
  }
  const running = Promise.all([
    ...networks.map((name) => store.lead(`follow ${name}`, runtime, (term) => follow(name, term))),
    pusher.run(),
    courier.run(),
    flagChannels.run(),
    reminderLoop(parts).run(),
    selfWatchLoop(parts).run(),
    pruningLoop(parts, PRUNERS).run(),
    writeProbeLoop(runtime, store).run(),
    config.heartbeatUrl && heartbeatLoop(parts, config.heartbeatUrl, routes.usual).run(),
  ]);

  return {
    port,
    url,
    setupLink: owned ? undefined : `${url}/#setup=${setupToken(secret)}`,
    networks,
    evmChains,
    store,
    health: () => assess(parts),
    async stop() {
      stopping.abort();
      const finished = Promise.all([server.close(), running]);
      await Promise.race([finished, setTimeout(GRACE, undefined, { ref: false })]);
      cutOff.abort();
      server.server.closeAllConnections();
      await routes.close();
      await finished;
      await store.close();
    },
  };
}

function responderOn(clock: Clock): Responder {
  const rescues = rescueResponder(clock);
  return {
    ...rescues,
    armedFor: async (db, id) => (await rescues.armedFor(db, id)) ?? treeOver(db, id),
  };
}

/** Set-ups that work, but probably not as their operator meant. */
async function warnOfOmissions(
  store: Database,
  config: Config,
  networks: NetworkName[],
  log: Log,
): Promise<void> {
  for (const network of await neglectedNetworks(store.db, networks)) {
    log.warn(`Vaults are registered on ${network}, but it is off, so they are not watched.`);
  }
  for (const network of config.withCommitments ? networks : []) {
    const path = addressFile(config.folder, network);
    if (!existsSync(path))
      log.warn(`New ${network} vaults are refused until ${path} lists addresses.`);
  }
  if (config.database && !config.secretKey) {
    log.warn(
      `The data in PostgreSQL cannot be read without secret.key in ${config.folder}. Keep it, and give it to every instance as BELFRY_SECRET_KEY.`,
    );
  }
}
