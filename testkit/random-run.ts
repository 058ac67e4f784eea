// Seeded runs in which the chain, the servers and the tower misbehave at random.
import { splitOutpoint } from "../src/lib/bitcoin/transaction.ts";
import { MINUTE } from "../src/lib/clock.ts";
import { answering } from "./stage.ts";

const FAULTS = [
  undefined,
  undefined,
  undefined,
  answering(/./, 500),
  answering(/./, 429),
  answering(/./, 200, "nonsense"),
  answering(/raw$/, 404),
  answering(/raw$/, 200, "cut short"),
  answering(/mempool|^\/tx/, 503),
  (request) => request.socket.destroy(),
];

/** What may happen in any run. `theft` makes a transaction that the tower must not miss. */
export function mishaps(world, { below, pick }, theft) {
  const { chain, esplora, expo } = world;
  const branches = [];
  const floor = Math.max(chain.height - 19, 1);
  return [
    () => chain.mine([theft()]),
    () => chain.mine(),
    () => chain.mineEmpty(below(5)),
    () => chain.mempool.size && chain.evict(pick([...chain.mempool.values()])),
    () => {
      branches.push([...chain.blocks]);
      const depth = 1 + below(Math.min(12, chain.height - floor));
      chain.reorg({ depth, length: 0 });
      chain.mine([theft()]);
      chain.mineEmpty(Math.max(depth - 2 + below(4), 0));
    },
    () => {
      if (branches.length === 0 || below(2)) return;
      chain.adopt(pick(branches));
      chain.mempool.clear();
      chain.mineEmpty(1);
    },
    () => Object.assign(esplora, { intercept: pick(FAULTS) }),
    () => Object.assign(expo, { intercept: pick(FAULTS) }),
    async () => {
      await world.stop();
      chain.mine([theft()]);
      await world.start();
    },
  ];
}

/** Ends every fault, and lets the tower finish. */
export async function calmDown(world) {
  world.esplora.intercept = undefined;
  world.expo.intercept = undefined;
  world.chain.mineEmpty(1);
  await world.settle();
  await world.until(async () => (await world.status()).gaps.length === 0);
  await world.pass(MINUTE);
}

/** As a node does after a reorg, it evicts a transaction whose parent is gone. */
function orphanDropper(chain) {
  const seen = new Set();
  return () => {
    const all = [
      ...chain.blocks.flatMap(({ transactions }) => transactions),
      ...chain.mempool.values(),
    ];
    const present = new Set(all.map(({ txid }) => txid));
    for (const txid of present) seen.add(txid);
    const isGone = ({ txid }) => seen.has(txid) && !present.has(txid);
    for (const tx of chain.mempool.values())
      if (tx.spends.map(splitOutpoint).some(isGone)) chain.evict(tx);
  };
}

/** Takes random actions, and calls `check` after every fifty. Returns the sum of what that gives. */
export async function randomRun(world, { below, pick }, { steps, actions, check }) {
  const dropOrphans = orphanDropper(world.chain);
  let checked = 0;
  for (let step = 1; step <= steps; step++) {
    dropOrphans();
    await pick(actions)();
    dropOrphans();
    let ticks = below(8);
    await world.until(() => ticks-- <= 0, 500);
    if (step % 50 === 0) checked += await check();
  }
  return checked;
}
