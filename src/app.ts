import { setMaxListeners } from "node:events";
import { existsSync } from "node:fs";
import { setTimeout } from "node:timers/promises";
import { type Clock, type Millis, SECOND } from "./base/clock.ts";
import type { Log } from "./base/log.ts";
import type { Runtime } from "./base/loop.ts";
import { NETWORKS, type NetworkName } from "./bitcoin/networks.ts";
import { SourceMaker } from "./chain/sources/index.ts";
import type { SourceSpec } from "./chain/sources/spec.ts";
import type { ChainStatus } from "./chain/status.ts";
import { createServer, listen, type ServerOptions } from "./http/server.ts";
import { type OutboundOptions, Routes } from "./net/outbound.ts";
import { ExpoChannel } from "./notify/channels/expo.ts";
import { Dispatcher } from "./notify/dispatcher.ts";
import { breakLeases } from "./notify/outbox.ts";
import { prepareFolder } from "./store/folder.ts";
import { loadSecret } from "./store/secret.ts";
import { openSqlite } from "./store/sqlite.ts";
import type { Store } from "./store/store.ts";
import {
  addRewindRoutes,
  addressFile,
  type Guard,
  guardVaults,
  importRewindFiles,
  neglectedNetworks,
  vaultTopics,
} from "./vaults/index.ts";

/** How long requests and pushes that are under way get to finish when the tower stops. */
const GRACE: Millis = 2 * SECOND;

export interface Config extends ServerOptions, OutboundOptions {
  port: number;
  host?: string | undefined;
  folder: string;
  secretKey?: Buffer | undefined;
  sources: SourceSpec[];
  withCommitments: boolean;
  expoUrl: URL;
  expoAccessToken?: string | undefined;
}

export interface Tower {
  port: number;
  networks: NetworkName[];
  store: Store;
  status(): Promise<ChainStatus[]>;
  stop(): Promise<void>;
}

/** Wires every part together and starts it. A `SetupError` means that nothing is left running. */
export async function startTower(config: Config, clock: Clock, log: Log): Promise<Tower> {
  prepareFolder(config.folder);
  const store = await openSqlite(config.folder);
  try {
    return await startOn(store, config, clock, log);
  } catch (error) {
    await store.close();
    throw error;
  }
}

async function startOn(store: Store, config: Config, clock: Clock, log: Log): Promise<Tower> {
  const { folder, withCommitments } = config;
  const [stopping, cutOff] = [new AbortController(), new AbortController()];
  setMaxListeners(0, stopping.signal, cutOff.signal);
  const runtime: Runtime = { clock, log, signal: stopping.signal };

  const secret = await loadSecret(store, folder, config.secretKey);
  const parts = { ...runtime, store, secret, folder, withCommitments };
  await importRewindFiles(parts);
  await store.write((tx) => breakLeases(tx, clock.now()));

  const routes = new Routes(config);
  const maker = new SourceMaker(config.sources, routes);
  const { networks } = maker;
  for (const network of await neglectedNetworks(store.db, networks)) {
    log.warn(`Vaults are registered on ${network}, but it is off, so they are not watched.`);
  }
  const guards: Guard[] = [];
  for (const name of networks) {
    const sources = maker.make(name, runtime);
    guards.push(await guardVaults({ ...parts, network: NETWORKS[name], sources }));
  }
  const account = { url: config.expoUrl, accessToken: config.expoAccessToken };
  const channel = new ExpoChannel(
    { ...account, outbound: routes.usual, signal: cutOff.signal },
    { db: store.db, secret, clock },
  );
  const dispatcher = new Dispatcher({ ...parts, channel, topics: vaultTopics });

  const server = await createServer(config, log);
  addRewindRoutes(server, { ...parts, networks, limited: config.rateLimit > 0 });
  const port = await listen(server, config.port, config.host);
  if (withCommitments) warnOfMissingAddresses(folder, networks, log);
  const running = Promise.all([dispatcher.run(), ...guards.map((guard) => guard.run())]);

  return {
    port,
    networks,
    store,
    status: () => Promise.all(guards.map((guard) => guard.follower.status())),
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

function warnOfMissingAddresses(folder: string, networks: NetworkName[], log: Log): void {
  for (const network of networks) {
    const path = addressFile(folder, network);
    if (!existsSync(path))
      log.warn(`New ${network} vaults are refused until ${path} lists addresses.`);
  }
}
