import { setMaxListeners } from "node:events";
import { existsSync } from "node:fs";
import { setTimeout } from "node:timers/promises";
import {
  Audit,
  accountPruners,
  addAccounts,
  addDevices,
  findOwner,
  setupToken,
} from "./core/accounts/index.ts";
import { setUpAlerts } from "./core/alerts/index.ts";
import { EvmClient } from "./core/chain/evm-client.ts";
import { neglectedNetworks } from "./core/chain/index/watches.ts";
import type { Duty } from "./core/chain/listeners.ts";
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
import { addApi } from "./core/http/api.ts";
import { addOpenApi } from "./core/http/openapi.ts";
import { createServer, listen, type ServerOptions, urlsOf } from "./core/http/server.ts";
import type { Log } from "./core/log.ts";
import { baseOf } from "./core/net/address.ts";
import { type OutboundOptions, Routes } from "./core/net/outbound.ts";
import type { Runtime } from "./core/scheduler/loop.ts";
import { clockStepLoop } from "./core/store/clock-steps.ts";
import { type Location, openDatabase, unusable } from "./core/store/open.ts";
import { pruningLoop } from "./core/store/prune.ts";
import { loadSecret } from "./core/store/secret-check.ts";
import { isCorruption } from "./core/store/sqlite-damage.ts";
import type { Context, Database } from "./core/store/store.ts";
import { addBilling, type BillingTerms, pruneUsage } from "./features/billing/index.ts";
import { type CosignerOptions, loadCosigner } from "./features/cosigner/index.ts";
import { addDashboard, addOverviewRoute } from "./features/dashboard/index.ts";
import { addFeeWalletRoutes } from "./features/fee-wallet/index.ts";
import { loadGas } from "./features/gas/index.ts";
import {
  addHealthRoutes,
  addLagRoute,
  assess,
  type Health,
  heartbeatLoop,
  IntegrityCheck,
  Metrics,
  pruneLag,
  Reports,
  selfWatchLoop,
  writeProbeLoop,
} from "./features/health/index.ts";
import {
  addRescueRoutes,
  addVerdictRoutes,
  rescueResponder,
  rescueWarnings,
} from "./features/rescue/index.ts";
import {
  addOrderRoutes,
  addTreeRoutes,
  pruneTrees,
  treeOver,
  treeWarnings,
} from "./features/trees/index.ts";
import {
  addAlertRoutes,
  addRewindRoutes,
  addressFile,
  addVaultRoutes,
  importRewindFiles,
  pruneAlerts,
  type Responder,
  vaultAlerts,
  vaultTopics,
} from "./features/vaults/index.ts";
import {
  addWallets,
  coldAlerts,
  firstWalletOn,
  pruneDeletedWallets,
  unfollowedNetworks,
  type WalletParts,
} from "./features/wallets/index.ts";
import { addWebhooks } from "./features/webhooks/index.ts";
import { followEvm, leadBitcoin } from "./followers.ts";
import type { NetworkName } from "./lib/bitcoin/networks.ts";
import { type Clock, type Millis, SECOND } from "./lib/clock.ts";

/** How long requests and pushes that are under way get to finish when the tower stops. */
const GRACE: Millis = 2 * SECOND;

const API = [
  addAccounts,
  addBilling,
  addVaultRoutes,
  addAlertRoutes,
  addRescueRoutes,
  addVerdictRoutes,
  addTreeRoutes,
  addOrderRoutes,
  addFeeWalletRoutes,
  addWallets,
  addWebhooks,
  addOverviewRoute,
  addLagRoute,
];

const PRUNERS = [
  pruneDeliveries,
  pruneMessages,
  pruneEvents,
  pruneAlerts,
  pruneTrees,
  pruneDeletedWallets,
  pruneLag,
  pruneUsage,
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
  billing?: BillingTerms | undefined;
  allowPrivateTargets?: boolean | undefined;
  cosigner?: CosignerOptions | undefined;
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
  const runtime: Runtime = { clock, log, signal: stopping.signal };
  const routes = new Routes(config);
  const maker = new SourceMaker(config.sources, routes);
  const { networks, evmChains } = maker;
  const evmClients = evmChains.map(
    (name) => new EvmClient(name, maker.makeEvm(name, runtime), store),
  );
  const secret = await loadSecret(store, folder, config.secretKey);
  const reports = new Reports(store.db);
  const audit = new Audit({ secret, clock });
  const channels = new Channels({ ...config, routes, clock, secret, signal: cutOff.signal });
  const responder = responderOn(clock);
  const kinds = [vaultAlerts(responder), coldAlerts, ...rescueWarnings, ...treeWarnings];
  const alerts = setUpAlerts({ ...runtime, store, secret, audit }, kinds);
  let url = "";
  const publicUrl = (): string => url;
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
    ringOpen: alerts.ringOpen,
    publicUrl,
  };
  const flagChannels = await keepFlagChannels(parts);
  if (store.engine === "sqlite") await store.write((tx) => breakLeases(tx, clock.now()));
  await importRewindFiles(parts);
  await warnOfOmissions(parts, config, log);

  const cosigner =
    config.cosigner && (await (await loadCosigner())({ ...parts, cosigner: config.cosigner }));
  const gas = cosigner && evmClients.length > 0 ? (await loadGas())(parts) : undefined;
  const dutiesOn = (network: string, context: Context): Duty[] =>
    [cosigner, gas].flatMap((feature) => feature?.dutyOn(network, context) ?? []);

  const assessed = { ...parts, standingProblems: cosigner?.problems ?? [] };
  const metrics = new Metrics(assessed);
  const { alertDelivered } = metrics;
  const expo = { url: config.expoUrl, accessToken: config.expoAccessToken };
  const channel = new Expo({ ...expo, outbound: routes.usual, signal: cutOff.signal }, parts);
  const pusher = new Pusher({ ...parts, channel, topics: vaultTopics, alertDelivered });
  const endpointSender = new EndpointSender({ ...parts, alertDelivered });

  const server = await createServer(config, log);
  const served = {
    ...assessed,
    metrics,
    endpointSender,
    firstWallet: firstWalletOn(parts),
    limited: config.rateLimit > 0,
  };
  await addOpenApi(server);
  addRewindRoutes(server, served);
  addHealthRoutes(server, served);
  await addApi(server, (api) => {
    for (const add of API) add(api, served);
    alerts.addRoutes(api);
    if (cosigner) addDevices(api, served);
    cosigner?.addRoutes(api);
    gas?.addRoutes(api);
  });
  await alerts.addPage(server);
  await cosigner?.addPages(server);
  await addDashboard(server);
  const owned = await findOwner(store.db);
  const port = await listen(server, config.port, config.host);
  url = config.publicUrl ? baseOf(config.publicUrl) : (urlsOf(config.host, port)[0] as string);

  const running = Promise.all([
    ...networks.map((name) =>
      store.lead(`follow ${name}`, runtime, (context) =>
        leadBitcoin(parts, name, context, (following) => dutiesOn(name, following)),
      ),
    ),
    ...evmClients.map((evmClient) =>
      store.lead(`follow ${evmClient.name}`, runtime, (context) =>
        followEvm(parts, evmClient, context, dutiesOn(evmClient.name, context)),
      ),
    ),
    cosigner && store.lead("keep the co-signer's time", runtime, cosigner.keepTime),
    pusher.run(),
    endpointSender.run(),
    flagChannels.run(),
    alerts.run(),
    selfWatchLoop(parts).run(),
    parts.integrity.loop.run(),
    clockStepLoop(parts).run(),
    pruningLoop(parts, PRUNERS).run(),
    writeProbeLoop(runtime, store).run(),
    config.heartbeatUrl && heartbeatLoop(assessed, config.heartbeatUrl, routes.usual).run(),
  ]);

  return {
    port,
    url,
    setupLink: owned ? undefined : `${url}/#setup=${setupToken(secret)}`,
    networks,
    evmChains,
    store,
    health: () => assess(assessed),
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
async function warnOfOmissions(parts: WalletParts, config: Config, log: Log): Promise<void> {
  const { store, networks } = parts;
  for (const network of await unfollowedNetworks(parts)) {
    log.warn(`There are wallets on ${network}, but it is off, so they are not watched.`);
  }
  for (const network of await neglectedNetworks(store.db, networks)) {
    log.warn(`Vaults are registered on ${network}, but it is off, so they are not watched.`);
  }
  for (const network of config.withCommitments ? networks : []) {
    const path = addressFile(config.folder, network);
    if (!existsSync(path))
      log.warn(`New ${network} vaults are refused until ${path} lists addresses.`);
  }
  const guarded = store.db.selectFrom("guarded_wallets").select("id").limit(1);
  if (!config.cosigner && (await guarded.executeTakeFirst())) {
    log.warn(
      "There are guarded wallets, but --cosigner is off. They are watched, and nothing is co-signed.",
    );
  }
  if (config.database && !config.secretKey) {
    log.warn(
      `The data in PostgreSQL cannot be read without secret.key in ${config.folder}. Keep it, and give it to every instance as BELFRY_SECRET_KEY.`,
    );
  }
}
