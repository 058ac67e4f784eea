import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { startTower } from "../app.ts";
import { systemClock } from "../base/clock.ts";
import { parseSourceSpec } from "../chain/sources/spec.ts";
import { ExpoStandIn, PracticeChain, PracticeEsplora, tellStory } from "../demo/index.ts";
import { openLog } from "./serve.ts";

/** Runs the real tower against stand-ins on loopback, in a folder that is thrown away. */
export async function demo(): Promise<void> {
  const folder = mkdtempSync(join(tmpdir(), "belfry-demo-"));
  process.on("exit", () => rmSync(folder, { recursive: true, force: true }));
  for (const signal of ["SIGTERM", "SIGINT"]) process.on(signal, () => process.exit(0));
  const chain = new PracticeChain();
  const esplora = await new PracticeEsplora(chain).start();
  const expo = await new ExpoStandIn().start();
  const config = {
    port: 0,
    host: "127.0.0.1",
    folder,
    sources: [parseSourceSpec(`regtest=esplora:${esplora.url}`)],
    withCommitments: false,
    expoUrl: new URL(expo.url),
    trustProxy: 0,
    rateLimit: 0,
  };
  const tower = await startTower(config, systemClock, await openLog("error"));
  try {
    await tellStory({ chain, expo, towerUrl: `http://127.0.0.1:${tower.port}`, say: console.log });
  } finally {
    await tower.stop();
    await Promise.all([esplora.stop(), expo.stop()]);
  }
}
