// A tower with a million vaults, all registered through its API.
import { readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { setTimeout } from "node:timers/promises";
import { DatabaseSync } from "@photostructure/sqlite";
import { Block } from "bitcoinjs-lib";
import { PracticeChain, PracticeEsplora } from "../dist/demo/index.js";
import { startNode } from "./alerts.js";
import {
  asSent,
  BLOCKS,
  flood,
  madeUpVault,
  median,
  pushOf,
  started,
  startTower,
  tempFolder,
  waitFor,
} from "./rig.js";

const PER_REQUEST = 500;

/** Registers vaults `from` to `to`. One in 50 has 60 triggers, and the rest have one. */
async function fill(folder, node, from, to) {
  const tower = await startTower({ source: node.source(), folder });
  for (let first = from; first < to; first += PER_REQUEST) {
    const vault = (_, n) => madeUpVault(`vault ${first + n}`, n % 50 ? 1 : 60);
    await tower.register(`device-${first}`, Array.from({ length: PER_REQUEST }, vault));
  }
  await lookBacksDone(folder);
  await tower.stop();
}

async function lookBacksDone(folder) {
  const db = new DatabaseSync(join(folder, "belfry.sqlite"), { readOnly: true });
  await waitFor(() => !db.prepare("select 1 from lookbacks").get());
  db.close();
}

/**
 * The time from serving a block to the push for a theft in it. The block holds the 2,500
 * transactions of mainnet block 702861, under a header that fits the practice chain.
 */
export async function blockTime(folder, chain) {
  const real = Block.fromBuffer(readFileSync(join(BLOCKS, "mainnet-702861.bin"))).transactions;
  const filling = real.map((tx) => ({
    txid: tx.getId(),
    raw: Buffer.from(tx.toBuffer()),
    spends: [],
  }));
  const server = await started(new PracticeEsplora(chain));
  const tower = await startTower({ source: `regtest=esplora:${server.url}`, folder });
  const vaults = Array.from({ length: 11 }, () => chain.newVault());
  await tower.register("owner", vaults.map(asSent));
  await lookBacksDone(folder);
  await tower.usage();
  let servedAt;
  server.intercept = ({ url }) => {
    if (url.endsWith("/raw")) servedAt = performance.now();
  };
  const times = [];
  for (const { trigger } of vaults) {
    const pushed = pushOf(tower.expo, trigger.txid);
    chain.mine([...filling, trigger]);
    times.push((await pushed) - servedAt);
  }
  const usage = await tower.usage();
  await tower.stop();
  return { ms: median(times), ...usage };
}

export async function million(report) {
  const [folder, node, chain] = [tempFolder(), await startNode(), new PracticeChain()];
  await fill(folder, node, 0, 100_000);
  const small = await blockTime(folder, chain);
  await fill(folder, node, 100_000, 1_000_000);
  const large = await blockTime(folder, chain);
  report("A full real block against 1,000,000 vaults, median", large.ms, "ms", { max: 100 });
  report("… against the time with 100,000", large.ms / small.ms, "×", { max: 2 });
  report("With those vaults: database", statSync(join(folder, "belfry.sqlite")).size / 1e6, "MB");

  const tower = await startTower({ source: node.source(), folder });
  report("… start to serving", tower.startMs, "ms", { max: 2000 });
  await setTimeout(15_000);
  const before = await tower.usage({ watchStalls: false });
  await setTimeout(30_000);
  const idle = await tower.usage();
  report("… idle CPU on a node source", ((idle.cpuMs - before.cpuMs) / 30_000) * 100, "%", {
    max: 2,
  });
  const stop = flood([tower], "late");
  await setTimeout(10_000);
  report("… registering 60-trigger vaults", await stop(), "/s");
  const busy = await tower.usage();
  report("… peak memory, in blocks or that flood", Math.max(large.peakMb, busy.peakMb), "MB", {
    max: 250,
  });
  report("… longest event-loop stall, likewise", Math.max(large.stallMs, busy.stallMs), "ms", {
    max: 100,
  });
}
