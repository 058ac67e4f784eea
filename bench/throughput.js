// How much work a second.
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout } from "node:timers/promises";
import { Block } from "bitcoinjs-lib";
import { PracticeChain, PracticeEsplora } from "../dist/demo/index.js";
import { scanBlock } from "../dist/lib/bitcoin/block.js";
import { BLOCKS, flood, median, started, startTower } from "./rig.js";

export async function registering(
  report,
  label = "",
  start = async (options) => [await startTower(options)],
) {
  const server = await started(new PracticeEsplora(new PracticeChain()));
  const stop = flood(await start({ source: `regtest=esplora:${server.url}` }), "load");
  await setTimeout(10_000);
  report(`Registering 60-trigger vaults, 16 clients, durable${label}`, await stop(), "/s", {
    min: 500,
  });
}

export function scanning(report) {
  const blocks = readdirSync(BLOCKS).map((name) => readFileSync(join(BLOCKS, name)));
  const time = (scan) =>
    median(
      Array.from({ length: 9 }, () => {
        const startedAt = performance.now();
        for (const block of blocks) scan(block);
        return performance.now() - startedAt;
      }),
    );
  // It does less than we do: it leaves the merkle root unchecked.
  const theirs = time((block) => Block.fromBuffer(block).transactions.map((tx) => tx.getId()));
  const ours = time(scanBlock);
  report("Scanning the four real blocks", ours, "ms");
  report("… times as fast as bitcoinjs-lib", theirs / ours, "×", { min: 4 });
}
