// Watching without a node: through an Electrum server, and through peers.
import { setTimeout } from "node:timers/promises";
import { PracticeChain } from "../dist/demo/index.js";
import { PracticeRelay } from "../dist/demo/relay.js";
import { ElectrumServer } from "../testkit/electrum-server.js";
import { PracticePeer } from "../testkit/practice-peer.js";
import { asSent, median, pushOf, started, startTower, waitFor } from "./rig.js";

const SAMPLES = 15;
const VAULTS = 10_000;

/** A chain with funded vaults, deep enough that a new tower does not read their block. */
function fundedChain(count) {
  const chain = new PracticeChain();
  const vaults = Array.from({ length: count }, () => chain.newVault({ triggers: 5 }));
  chain.mine(vaults.map(({ commitment }) => commitment));
  chain.mineEmpty(20);
  return { vaults, parts: { chain, relay: new PracticeRelay(() => chain), manual: true } };
}

/** From the server's notification or `inv` being written, to the push. */
async function timeThefts({ expo }, servers, vaults) {
  const times = [];
  for (const [n, { trigger }] of vaults.slice(0, SAMPLES).entries()) {
    await setTimeout(300 + ((n * 618) % 1000));
    const pushed = pushOf(expo, trigger.txid);
    servers[0].chain.broadcast(trigger);
    for (const server of servers) server.publish();
    const announcedAt = performance.now();
    times.push((await pushed) - announcedAt);
  }
  return median(times);
}

export async function electrum(report) {
  const { vaults, parts } = fundedChain(VAULTS);
  const server = await started(new ElectrumServer(parts));
  const tower = await startTower({ source: server.source });
  for (let from = 0; from < VAULTS; from += 100)
    await tower.register(`owner-${from}`, vaults.slice(from, from + 100).map(asSent));
  const isWatching = () => [...server.sessions].some(({ statuses }) => statuses.size >= VAULTS);
  await waitFor(isWatching);
  // Its look-backs are over once it has stopped asking for histories.
  await waitFor(async () => {
    server.requests.length = 0;
    await setTimeout(3000);
    return !server.requests.some(([method]) => method.endsWith("get_history"));
  });
  const work = "Electrum, with 10,000 vaults: from the server's notification to the push, median";
  report(work, await timeThefts(tower, [server], vaults), "ms", { max: 25 });
  server.hangUp();
  const cutAt = performance.now();
  await waitFor(() => !isWatching());
  await waitFor(isWatching);
  report("… all watched again after a cut", (performance.now() - cutAt) / 1000, "s", { max: 30 });
  report("… peak memory", (await tower.usage({ watchStalls: false })).peakMb, "MB");
}

/** Six strangers in six network groups. The first is the seed. */
export async function strangers(parts) {
  const hosts = [1, 2, 3, 4, 5, 6].map((group) => `127.${group}.0.1`);
  const all = await Promise.all(hosts.map((host) => started(new PracticePeer({ ...parts, host }))));
  all[0].knows = all;
  return { all, source: `p2p:auto?seeds=${all[0].address}` };
}

export async function peers(report) {
  const { vaults, parts } = fundedChain(SAMPLES);
  const { all, source } = await strangers(parts);
  const tower = await startTower({ source: `regtest=${source}` });
  await tower.register("owner", vaults.map(asSent));
  await tower.watching;
  await waitFor(() => all.every(({ sessions }) => sessions.size > 0));
  const work = "Six peers: from their announcement to the push, median";
  report(work, await timeThefts(tower, all, vaults), "ms", { max: 25 });
}
