import { setMaxListeners } from "node:events";
import { existsSync } from "node:fs";
import { setTimeout } from "node:timers/promises";
import { type Clock, type Millis, SECOND } from "./base/clock.ts";
import type { Log } from "./base/log.ts";
import type { Runtime } from "./base/loop.ts";
import { NETWORKS, type NetworkName } from "./bitcoin/networks.ts";
import { blockPruner } from "./chain/blocks.ts";
import { SourceMaker } from "./chain/sources/index.ts";
import type { SourceSpec } from "./chain/sources/spec.ts";
import {
  addHealthRoutes,
  assess,
  type Health,
  heartbeatLoop,
  Metrics,
  Reports,
  writeProbeLoop,
} from "./health/index.ts";
import { createServer, listen, type ServerOptions } from "./http/server.ts";
import { type OutboundOptions, Routes } from "./net/outbound.ts";
import { ExpoChannel } from "./notify/channels/expo.ts";
import { Dispatcher } from "./notify/dispatcher.ts";
import { pruneEvents } from "./notify/events.ts";
import { breakLeases, pruneDeliveries } from "./notify/outbox.ts";
import { type Location, openDatabase, unusable } from "./store/open.ts";
import { pruningLoop } from "./store/prune.ts";
import { loadSecret } from "./store/secret.ts";
import type { Database, Term } from "./store/store.ts";
import {
  addRewindRoutes,
  addressFile,
  guardVaults,
  importRewindFiles,
  neglectedNetworks,
  pruneAlerts,
  vaultTopics,
} from "./vaults/index.ts";

/** How long requests and pushes that are under way get to finish when the tower stops. */
const GRACE: Millis = 2 * SECOND;

export interface Config extends Location, ServerOptions, OutboundOptions {
  port: number;
  host?: string | undefined;
  secretKey?: Buffer | undefined;
  sources: SourceSpec[];
  withCommitments: boolean;
  expoUrl: URL;
  expoAccessToken?: string | undefined;
  heartbeatUrl?: URL | undefined;
  metricsToken?: string | undefined;
}

export interface Tower {
  port: number;
  networks: NetworkName[];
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
  const { networks } = sources;
  const secret = await loadSecret(store, folder, config.secretKey);
  const reports = new Reports(store.db);
  const parts = { ...runtime, store, secret, folder, withCommitments, networks, reports };
  await importRewindFiles(parts);
  if (store.engine === "sqlite") await store.write((tx) => breakLeases(tx, clock.now()));
  await warnOfOmissions(store, config, networks, log);

  const metrics = new Metrics(parts);
  const expo = { url: config.expoUrl, accessToken: config.expoAccessToken };
  const channel = new ExpoChannel(
    { ...expo, outbound: routes.usual, signal: cutOff.signal },
    parts,
  );
  const { alertDelivered } = metrics;
  const dispatcher = new Dispatcher({ ...parts, channel, topics: vaultTopics, alertDelivered });

  const server = await createServer(config, log);
  addRewindRoutes(server, { ...parts, limited: config.rateLimit > 0 });
  addHealthRoutes(server, { ...parts, metrics, metricsToken: config.metricsToken });
  const port = await listen(server, config.port, config.host);

  async function follow(name: NetworkName, term: Term): Promise<void> {
    const network = NETWORKS[name];
    const guard = await guardVaults({
      ...term,
      network,
      withCommitments,
      sources: sources.make(name, term),
    });
    const pruning = pruningLoop(term, [blockPruner(name)]);
    await Promise.all([guard.run(), reports.publish(term, name, guard.follower), pruning.run()]);
  }
  const running = Promise.all([
    ...networks.map((name) => store.lead(`follow ${name}`, runtime, (term) => follow(name, term))),
    dispatcher.run(),
    pruningLoop(parts, [pruneDeliveries, pruneEvents, pruneAlerts]).run(),
    writeProbeLoop(runtime, store).run(),
    config.heartbeatUrl && heartbeatLoop(parts, config.heartbeatUrl, routes.usual).run(),
  ]);

  return {
    port,
    networks,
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
