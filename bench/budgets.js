// Alerts from a server that allows few requests. These run in real time, and mostly wait.
import { setTimeout } from "node:timers/promises";
import { newRescuable, PracticeChain, PracticeEsplora } from "../dist/demo/index.js";
import { throttling } from "../testkit/throttling.js";
import { asSent, median, ownerOf, pushOf, started, startTower, waitFor } from "./rig.js";

const WEEK_OF_BLOCKS = 1008;
const PUBLIC_POLL = 20_000;

/** A tower that is set up on a server without a budget, and can then come back with one. */
async function stage() {
  const chain = new PracticeChain();
  const esplora = await started(new PracticeEsplora(chain));
  const source = `regtest=esplora:${esplora.url}`;
  const tower = await startTower({ source });
  await tower.watching;
  const { expo, folder } = tower;
  async function onBudget(meanwhile = () => {}) {
    // Its look-backs are over once it has nothing left to ask about a transaction.
    await waitFor(async () => {
      const from = esplora.requests.length;
      await setTimeout(3000);
      return !esplora.requests.slice(from).some((path) => path.startsWith("/tx/"));
    });
    await tower.stop();
    meanwhile();
    return startTower({ source: `${source}?budget=600`, expo, folder });
  }
  return { chain, esplora, tower, expo, onBudget };
}

/** The time from a theft's block to its push. */
async function timeTheft({ chain, expo }, { trigger }) {
  const [pushed, minedAt] = [pushOf(expo, trigger.txid), performance.now()];
  chain.mine([trigger]);
  return (await pushed) - minedAt;
}

export async function racingOnBudget(report) {
  const world = await stage();
  const { chain, tower } = world;
  const victims = Array.from({ length: 5 }, () => chain.newVault());
  await tower.register("victim", victims.map(asSent));
  const owner = await ownerOf(tower);
  const rescues = Array.from({ length: 500 }, () =>
    newRescuable(chain, { triggers: 1, rates: [1] }),
  );
  for (const { file } of rescues) await owner("rescues?policy=immediate", file);
  await world.onBudget();
  chain.mine(rescues.map(({ trigger }) => trigger));
  // By then they have used up all that the tower had saved.
  await setTimeout(3 * PUBLIC_POLL);
  const times = [];
  for (const victim of victims) {
    times.push(await timeTheft(world, victim));
    await setTimeout(PUBLIC_POLL / 10);
  }
  const isUnsent = ({ ladders, trigger }) => !chain.find(ladders[trigger.txid][0].txid);
  if (!rescues.some(isUnsent)) throw new Error("The rescues were no longer racing.");
  const work = "Block to push on a public budget, with 500 rescues racing, slowest of 5";
  report(work, Math.max(...times) / 1000, "s", { max: (2 * PUBLIC_POLL) / 1000 });
}

export async function weekOff(report) {
  const { chain, tower, expo, onBudget } = await stage();
  const vaults = Array.from({ length: 50 }, () => chain.newVault({ triggers: 60 }));
  await tower.register("owner", vaults.map(asSent));
  const pushes = vaults.map(({ trigger }) => pushOf(expo, trigger.txid));
  let startedAt;
  await onBudget(() => {
    for (const { trigger } of vaults) {
      chain.mine([trigger]);
      chain.mineEmpty(Math.ceil(WEEK_OF_BLOCKS / vaults.length) - 1);
    }
    startedAt = performance.now();
  });
  const last = Math.max(...(await Promise.all(pushes)));
  const work = "After a week off on a public budget, with 50 vaults opened in it: the last push";
  report(work, (last - startedAt) / 1000, "s", { max: 300 });
}

export async function throttled(report) {
  for (const status of [429, 503]) {
    const chain = new PracticeChain();
    const esplora = await started(new PracticeEsplora(chain));
    esplora.intercept = throttling(250, undefined, status);
    const tower = await startTower({ source: `regtest=esplora:${esplora.url}` });
    const vaults = Array.from({ length: 15 }, () => chain.newVault());
    await tower.watching;
    await tower.register("owner", vaults.map(asSent));
    await setTimeout(30_000);
    const times = [];
    for (const vault of vaults) times.push(await timeTheft({ chain, expo: tower.expo }, vault));
    const work = `Block to push from a server that gives ${status} to requests 250 ms apart, median`;
    report(work, median(times) / 1000, "s");
    await tower.stop();
  }
}
