// How soon the phone rings.
import { setTimeout } from "node:timers/promises";
import { connectPeer } from "../dist/core/chain/sources/node-peer.js";
import { Outbound } from "../dist/core/net/outbound.js";
import { ExpoStandIn, PracticeChain, PracticeEsplora } from "../dist/demo/index.js";
import { NETWORKS } from "../dist/lib/bitcoin/networks.js";
import { systemClock } from "../dist/lib/clock.js";
import { crowd } from "../testkit/crowd.js";
import { RegtestNode } from "../testkit/regtest.js";
import { asSent, flood, later, median, pushOf, started, startTower, waitFor } from "./rig.js";

const SAMPLES = 15;

/** Spreads thefts evenly over the tower's polling period. */
const pause = (n) => setTimeout(300 + ((n * 618) % 1000));

export async function startNode(flags = undefined) {
  const node = new RegtestNode(flags);
  later(() => node.destroy());
  await node.start();
  await node.mine(100);
  return node;
}

/** A second peer of the node, which notes when each txid is announced. */
async function eavesdrop(node) {
  const heardAt = new Map();
  const over = new AbortController();
  later(() => over.abort());
  const address = { host: "127.0.0.1", port: node.p2pPort };
  const parts = { network: NETWORKS.regtest, outbound: new Outbound({}), clock: systemClock };
  const entered = (txids) => txids.map((txid) => heardAt.set(txid, performance.now()));
  await connectPeer({ ...parts, address, signal: over.signal }, { block() {}, entered });
  return heardAt;
}

export async function ownNode(report) {
  const node = await startNode();
  const vaults = [];
  for (let n = 0; n < 2 * SAMPLES; n++) vaults.push(await node.newVault());
  const tower = await startTower({ source: node.source() });
  const heardAt = await eavesdrop(node);
  await tower.register("owner", vaults.map(asSent));
  await tower.watching;

  async function measure(thefts) {
    const [total, ours] = [[], []];
    for (const [n, { trigger }] of thefts.entries()) {
      await pause(n);
      const [pushed, sentAt] = [pushOf(tower.expo, trigger.txid), performance.now()];
      await node.broadcast(trigger);
      const pushedAt = await pushed;
      await waitFor(() => heardAt.has(trigger.txid));
      total.push(pushedAt - sentAt);
      ours.push(pushedAt - heardAt.get(trigger.txid));
    }
    return [median(total), median(ours)];
  }
  const [total, ours] = await measure(vaults.slice(0, SAMPLES));
  report("Broadcast to push, own node, median", total, "ms", { max: 150 });
  report("… of that, after the node's announcement", ours, "ms", { max: 25 });
  const stop = flood([tower], "flood");
  const [flooded] = await measure(vaults.slice(SAMPLES));
  await stop();
  report("… during a flood of registrations", flooded, "ms", { max: 150 });
}

export async function esplora(report) {
  const chain = new PracticeChain();
  const server = await started(new PracticeEsplora(chain));
  crowd(server, 100_000);
  const tower = await startTower({ source: `regtest=esplora:${server.url}` });
  const vaults = Array.from({ length: 200 }, () => chain.newVault({ triggers: 60 }));
  await tower.register("owner", vaults.map(asSent));
  await waitFor(() => server.requests.filter((path) => path.includes("outspend")).length >= 200);
  const delays = [];
  for (const [n, { triggers }] of vaults.slice(0, SAMPLES).entries()) {
    await pause(n);
    const [pushed, sentAt] = [pushOf(tower.expo, triggers[n].txid), performance.now()];
    chain.broadcast(triggers[n]);
    delays.push((await pushed) - sentAt);
  }
  const work = "Mempool to push on Esplora; 200 × 60 triggers, 100,000 in the mempool, median";
  report(work, median(delays), "ms", { max: 1500 });
  report("… peak memory", (await tower.usage({ watchStalls: false })).peakMb, "MB", { max: 118 });
  const starts = [];
  for (let last = tower; starts.length < SAMPLES; starts.push(last.startMs)) {
    await last.stop();
    last = await startTower({ source: `regtest=esplora:${server.url}`, folder: tower.folder });
  }
  report("… start to serving, median", median(starts), "ms", { max: 500 });
}

/** `start` gives the towers to use; by default one, on SQLite. */
export async function thousandAtOnce(
  report,
  label = "",
  start = async (options) => [await startTower(options)],
) {
  const chain = new PracticeChain();
  const server = await started(new PracticeEsplora(chain));
  const expo = await started(new ExpoStandIn());
  expo.intercept = () => setTimeout(100);
  const [tower] = await start({ source: `regtest=esplora:${server.url}`, expo });
  const times = [];
  for (let round = 0; round < 5; round++) {
    const vaults = Array.from({ length: 1000 }, () => chain.newVault({ triggers: 5 }));
    server.chain = chain.fork("unchanged");
    server.chain.spenderOf = () => undefined;
    server.requests.length = 0;
    for (const [n, vault] of vaults.entries())
      await tower.register(`${round}-${n}`, [asSent(vault)]);
    await waitFor(() => server.requests.filter((path) => path.includes("outspend")).length >= 1000);
    chain.mine(vaults.map(({ trigger }) => trigger));
    const pushed = Promise.all(
      [vaults[0], vaults[999]].map(({ trigger }) => pushOf(expo, trigger.txid)),
    );
    await setTimeout(1000 + 200 * round);
    const minedAt = performance.now();
    server.chain = chain;
    await pushed;
    await waitFor(() => expo.delivered.length >= 1000 * (round + 1));
    times.push(performance.now() - minedAt);
  }
  const work = `1,000 vaults opened in one block, Expo answering in 100 ms${label}`;
  report(`${work}, slowest of 5`, Math.max(...times), "ms", { max: 2500 });
  const faults = expo.refusals.length + expo.delivered.length - 5000;
  report("… requests that Expo refused, and duplicates", faults, "", { max: 0 });
}
