import { destination } from "pino";
import { type Config, startTower, type Tower } from "../app.ts";
import { urlsOf } from "../core/http/server.ts";
import { createLog, type Log } from "../core/log.ts";
import { favour, SMALL_TOWER } from "../core/memory.ts";
import { describeLocation } from "../core/store/open.ts";
import { requireUsableFiles } from "../features/certificates/index.ts";
import { SECOND, sleep, systemClock } from "../lib/clock.ts";
import { findAddress, localUrl, saveTowerUrl } from "./address-file.ts";

/** Every write is a transaction, so giving up on a slow shutdown loses nothing. */
const LONGEST_STOP = 4 * SECOND;

/** Readable on a terminal, and JSON everywhere else. */
export async function openLog(level = process.env.LOG_LEVEL): Promise<Log> {
  if (process.stdout.isTTY) {
    const { default: pretty } = await import("pino-pretty");
    return createLog(
      level,
      pretty({ sync: true, hideObject: true, translateTime: "SYS:HH:MM:ss" }),
    );
  }
  // A log that cannot be written, as on a full disk, must not take the tower down with it.
  const output = destination({ dest: 1, sync: true, maxLength: 1_000_000 });
  return createLog(
    level,
    output.on("error", () => {}),
  );
}

export async function serve(config: Config): Promise<void> {
  const stopRequested = new Promise((resolve) => {
    for (const signal of ["SIGTERM", "SIGINT"]) process.on(signal, resolve);
  });
  // Armed at once, as a start can wait long for another instance's migration.
  void stopRequested.then(() => setTimeout(() => process.exit(0), LONGEST_STOP));
  const log = await openLog();
  // A tower that has run before may have coins to watch, so a bad certificate does not stop it.
  if (!findAddress(config.folder)) await requireUsableFiles(config);
  const tower = await startTower(config, systemClock, log);
  saveTowerUrl(config.folder, localUrl(config.host, tower.port));
  // Whatever the log level: without this, nobody would know a free port.
  announce(tower, config, log.child({}, { level: "info" }));
  void favourSpeedOnceLarge(tower);
  await stopRequested;

  await tower.stop();
  log.info("Stopped.");
  // A name lookup or a connection attempt that is still pending would keep the process alive.
  process.exit(0);
}

async function favourSpeedOnceLarge({ store }: Tower): Promise<void> {
  // The highest id is as good as a count here, and costs nothing.
  const tables = ["watches", "wallets", "wallet_transactions"] as const;
  async function lastId(table: (typeof tables)[number]): Promise<number> {
    const query = store.db.selectFrom(table).select("id").orderBy("id", "desc").limit(1);
    return (await query.executeTakeFirst().catch(() => undefined))?.id ?? 0;
  }
  const size = async (): Promise<number> =>
    (await Promise.all(tables.map(lastId))).reduce((sum, id) => sum + id);
  while ((await size()) <= SMALL_TOWER) await sleep(systemClock, 2 * SECOND);
  favour("speed");
}

function announce(
  { port, networks, evmChains, url, appWarning, setupLink }: Tower,
  config: Config,
  log: Log,
): void {
  const urls = config.tls ? [url] : [...new Set([url, ...urlsOf(config.host, port)])];
  log.info(
    { port, urls },
    `Belfry is listening on port ${port}. In the Rewind app, set Settings > Watchtower to ${urls[0]}`,
  );
  const warning = appWarning();
  if (warning) log.warn(warning);
  if (urls.length > 1) log.info(`It also answers at ${urls.slice(1).join(" and ")}`);
  for (const network of [...networks, ...evmChains]) {
    const sources = config.sources.filter((source) => source.network === network);
    log.info(`Network ${network}, from ${sources.map(({ url }) => url.host).join(" and ")}.`);
  }
  for (const { label } of config.notify ?? []) log.info(`Alerts and faults also go to ${label}.`);
  log.info(`Data is in ${describeLocation(config)}`);
  log.info(
    setupLink
      ? `To own this tower and use its dashboard, open ${setupLink}`
      : `The dashboard is at ${url}/`,
  );
}
