import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { startTower } from "../app.ts";
import { parseSourceSpec } from "../core/chain/sources/spec.ts";
import {
  ExpoStandIn,
  PracticeChain,
  PracticeEsplora,
  PracticeOwner,
  Receiver,
  tellStory,
} from "../demo/index.ts";
import { SECOND, systemClock } from "../lib/clock.ts";
import { openLog } from "./serve.ts";

const BLOCK_TIME = 30 * SECOND;

/** Runs the real tower against fake services on loopback, in a temporary folder. */
export async function demo({ exit, port }: { exit: boolean; port: number }): Promise<void> {
  const folder = mkdtempSync(join(tmpdir(), "belfry-demo-"));
  process.on("exit", () => rmSync(folder, { recursive: true, force: true }));
  for (const signal of ["SIGTERM", "SIGINT"]) process.on(signal, () => process.exit(0));
  const chain = new PracticeChain();
  const esplora = await new PracticeEsplora(chain).start();
  const expo = await new ExpoStandIn().start();
  const pager = await new Receiver().start();
  const config = {
    port,
    host: "127.0.0.1",
    folder,
    backupFolder: join(folder, "backups"),
    sources: [parseSourceSpec(`regtest=esplora:${esplora.url}`)],
    withCommitments: false,
    expoUrl: new URL(expo.url),
    trustProxy: 0,
    rateLimit: 0,
  };
  const tower = await startTower(config, systemClock, await openLog("error"));
  const owner = new PracticeOwner(tower.url);
  await owner.claim(tower.setupLink ?? "");
  await tellStory({ chain, esplora, expo, pager, owner, towerUrl: tower.url, say: console.log });
  console.log("\nTo guard real vaults, run belfry with no command.");
  if (exit) {
    await tower.stop();
    await Promise.all([esplora.stop(), expo.stop(), pager.stop()]);
    return;
  }
  setInterval(() => chain.mine(), BLOCK_TIME);
  console.log(`\nThe dashboard stays open until you press Ctrl-C:\n${owner.link}`);
  console.log(`Its email is ${owner.email}, and its password ${owner.password}`);
}
