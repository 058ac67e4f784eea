import { setMaxListeners } from "node:events";
import { setTimeout } from "node:timers/promises";
import { Audit, accounts, findOwner, setupToken } from "./core/accounts/index.ts";
import { type AlertKind, setUpAlerts } from "./core/alerts/index.ts";
import { EvmClient } from "./core/chain/evm-client.ts";
import { leadBitcoin, leadEvm } from "./core/chain/lead.ts";
import { SourceMaker } from "./core/chain/sources/index.ts";
import type { SourceSpec } from "./core/chain/sources/spec.ts";
import type { Services, Target } from "./core/delivery/channels/channel.ts";
import { Channels } from "./core/delivery/channels/index.ts";
import { EndpointSender } from "./core/delivery/endpoint-sender.ts";
import { pruneEvents } from "./core/delivery/events.ts";
import { keepFlagChannels } from "./core/delivery/flag-channels.ts";
import { pruneMessages } from "./core/delivery/messages.ts";
import { breakLeases, pruneDeliveries } from "./core/delivery/outbox.ts";
import { Expo } from "./core/delivery/push/expo.ts";
import { Pusher } from "./core/delivery/push/pusher.ts";
import type { Feature } from "./core/feature.ts";
import { addApi } from "./core/http/api.ts";
import { addOpenApi } from "./core/http/openapi.ts";
import { createServer, listen, type ServerOptions } from "./core/http/server.ts";
import type { Log } from "./core/log.ts";
import { type OutboundOptions, Routes } from "./core/net/outbound.ts";
import type { Runtime } from "./core/scheduler/loop.ts";
import { Scheduler } from "./core/scheduler/scheduler.ts";
import { clockStepLoop } from "./core/store/clock-steps.ts";
import { type Location, openWhenFree, unusable } from "./core/store/open.ts";
import { pruningLoop } from "./core/store/prune.ts";
import { bindOldValues } from "./core/store/sealed.ts";
import { loadSecret } from "./core/store/secret-check.ts";
import { isCorruption } from "./core/store/sqlite-damage.ts";
import type { Database } from "./core/store/store.ts";
import { type BackupOptions, backups } from "./features/backups/index.ts";
import { type BillingTerms, billing } from "./features/billing/index.ts";
import { type BitgoOptions, bitgo } from "./features/bitgo/index.ts";
import { Https, type TlsOptions } from "./features/certificates/index.ts";
import { type CosignerOptions, cosigner, hasGuardedWallets } from "./features/cosigner/index.ts";
import { dashboard } from "./features/dashboard/index.ts";
import { feeWallet } from "./features/fee-wallet/index.ts";
import { type GasGuard, gasStations, stopTopUps } from "./features/gas/index.ts";
import {
  assess,
  type Health,
  health,
  IntegrityCheck,
  Metrics,
  Reports,
} from "./features/health/index.ts";
import { partners } from "./features/partners/index.ts";
import { pert } from "./features/pert/index.ts";
import { drillTopics, type ProtectionOptions, protection } from "./features/protection/index.ts";
import { rescueResponder, rescues } from "./features/rescue/index.ts";
import { timelocks } from "./features/timelocks/index.ts";
import { missingFeeCoins, treeOver, trees, treeVaultsAmong } from "./features/trees/index.ts";
import { type Responder, vaults, vaultTopics } from "./features/vaults/index.ts";
import { firstWalletOn, wallets } from "./features/wallets/index.ts";
import { webPush } from "./features/web-push/index.ts";
import { webhooks } from "./features/webhooks/index.ts";
import type { NetworkName } from "./lib/bitcoin/networks.ts";
import { type Clock, type Millis, SECOND } from "./lib/clock.ts";

/** How long requests and pushes that are under way get to finish when the tower stops. */
const GRACE: Millis = 2 * SECOND;

/**
 * Routes are added, and a block is shown to each feature, in this order. One that is turned off
 * returns undefined.
 */
const FEATURES = [
  accounts,
  billing,
  webhooks,
  webPush,
  vaults,
  feeWallet,
  rescues,
  partners,
  trees,
  wallets,
  timelocks,
  cosigner,
  gasStations,
  bitgo,
  pert,
  backups,
  ({ https }: { https: Https }) => https.feature(),
  health,
  protection,
  dashboard,
];

export interface Config
  extends Location,
    ServerOptions,
    OutboundOptions,
    Services,
    BackupOptions,
    ProtectionOptions {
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
  tls?: TlsOptions | undefined;
  notify?: Target[] | undefined;
  notifySecret?: string | undefined;
  openSignup?: boolean | undefined;
  billing?: BillingTerms | undefined;
  allowPrivateTargets?: boolean | undefined;
  cosigner?: CosignerOptions | undefined;
  bitgo?: BitgoOptions | undefined;
}

export interface Tower {
  port: number;
  /** The address at which people reach the tower. */
  url: string;
  /** Why the Rewind app will refuse that address, if it will. */
  appWarning(): string | undefined;
  /** The link that creates the owner's account. Undefined if there was an owner at start. */
  setupLink: string | undefined;
  networks: NetworkName[];
  evmChains: string[];
  store: Database;
  health(): Promise<Health>;
  /** Resolves when no background work is under way. */
  idle(): Promise<void>;
  stop(): Promise<void>;
}

/** Wires every part together and starts it. A `SetupError` means that nothing is left running. */
export async function startTower(config: Config, clock: Clock, log: Log): Promise<Tower> {
  const store = await openWhenFree(config, clock);
  try {
    return await startOn(store, config, clock, log).catch(async (error: unknown) => {
      if (!isCorruption(error)) throw error;
      await new IntegrityCheck({
        store,
        clock,
        log,
        signal: new AbortController().signal,
      }).repairFile();
      return startOn(store, config, clock, log);
    });
  } catch (error) {
    await store.close();
    throw unusable(config, error);
  }
}

async function startOn(store: Database, config: Config, clock: Clock, log: Log): Promise<Tower> {
  const { folder } = config;
  const [stopping, cutOff] = [new AbortController(), new AbortController()];
  setMaxListeners(0, stopping.signal, cutOff.signal);
  const scheduler = new Scheduler(clock);
  const runtime = { clock, log, scheduler, signal: stopping.signal };
  const routes = new Routes(config);
  const maker = new SourceMaker(config.sources, routes);
  const { networks, evmChains } = maker;
  const evmClients = evmChains.map(
    (name) => new EvmClient(name, maker.makeEvm(name, runtime), store),
  );
  const secret = await loadSecret(store, folder, config.secretKey);
  await bindOldValues(store, secret);
  const reports = new Reports(store.db);
  const audit = new Audit({ secret, clock });
  const channels = new Channels({ ...config, routes, clock, secret, signal: cutOff.signal });
  const responder = responderOn(runtime);
  // These fill up as the features are opened, and some features need the results.
  const features: Feature[] = [];
  const [alertKinds, gasGuards]: [AlertKind[], GasGuard[]] = [[], []];
  const alerts = setUpAlerts({ ...runtime, store, secret, audit }, alertKinds);
  const https = new Https(config, { ...runtime, store, secret, routes });
  const { publicUrl, appWarning } = https;
  const parts = {
    ...config,
    ...runtime,
    store,
    secret,
    maker,
    networks,
    evmClients,
    chains: [...networks, ...evmChains],
    reports,
    integrity: new IntegrityCheck({ ...runtime, store }),
    audit,
    channels,
    responder,
    hasGuardedWallets,
    missingFeeCoins,
    walletDeleted: stopTopUps,
    ringOpen: alerts.ringOpen,
    featureProblems: () => features.flatMap((feature) => feature.problems?.() ?? []),
    gasGuards,
    features,
    https,
    publicUrl,
    appWarning,
  };
  const metrics = new Metrics(parts);
  const { alertDelivered } = metrics;
  const expo = { url: config.expoUrl, accessToken: config.expoAccessToken };
  const service = new Expo({ ...expo, outbound: routes.usual, signal: cutOff.signal }, parts);
  const topics = { ...vaultTopics, ...drillTopics };
  const pusher = new Pusher({ ...parts, service, topics, alertDelivered });
  const endpointSender = new EndpointSender({ ...parts, alertDelivered });

  const [firstWallet, limited] = [firstWalletOn(parts), config.rateLimit > 0];
  for (const open of FEATURES) {
    const feature = await open({ ...parts, routes, metrics, endpointSender, firstWallet, limited });
    if (feature) features.push(feature);
    alertKinds.push(...(feature?.alerts ?? []));
  }
  const flagChannels = await keepFlagChannels(parts);
  if (store.engine === "sqlite") await store.write((tx) => breakLeases(tx, clock.now()));
  for (const feature of features) await feature.prepare?.();
  if (config.database && !config.secretKey) {
    log.warn(
      `The data in PostgreSQL cannot be read without secret.key in ${folder}. Keep it, and give it to every instance as BELFRY_SECRET_KEY.`,
    );
  }

  const server = await createServer(config, log);
  await addOpenApi(server);
  for (const feature of features) await feature.pages?.(server);
  await addApi(server, (api) => {
    for (const feature of features) feature.routes?.(api);
    alerts.addRoutes(api);
  });
  await alerts.addPage(server);
  const owned = await findOwner(store.db);
  const port = await listen(server, config.port, config.host);
  https.port = port;
  const url = publicUrl();

  const leading = { features, maker, reports };
  const pruners = features.flatMap((feature) => feature.pruners ?? []);
  const workers = [
    alerts,
    pusher,
    endpointSender,
    flagChannels,
    clockStepLoop(parts),
    pruningLoop(parts, [pruneDeliveries, pruneMessages, pruneEvents, ...pruners]),
    ...features.flatMap((feature) => feature.workers?.() ?? []),
  ];
  const running = Promise.all([
    ...networks.map((name) =>
      store.lead(`follow ${name}`, runtime, (context) => leadBitcoin(leading, name, context)),
    ),
    ...evmClients.map((client) =>
      store.lead(`follow ${client.name}`, runtime, (context) => leadEvm(leading, client, context)),
    ),
    ...features.map(({ leaderWorker: one }) => one && store.lead(one.post, runtime, one.run)),
    ...workers.map((worker) => worker.run()),
  ]);

  return {
    port,
    url,
    appWarning,
    setupLink: owned ? undefined : `${url}/#setup=${setupToken(secret)}`,
    networks,
    evmChains,
    store,
    health: () => assess(parts),
    idle: () => scheduler.idle(),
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

function responderOn(runtime: Runtime): Responder {
  const rescues = rescueResponder(runtime);
  return {
    ...rescues,
    armedFor: async (db, id) => (await rescues.armedFor(db, id)) ?? treeOver(db, id),
    armedAmong: async (db, ids) => [
      ...(await rescues.armedAmong(db, ids)),
      ...(await treeVaultsAmong(db, ids)),
    ],
  };
}
