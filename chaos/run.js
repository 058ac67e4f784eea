// npm run chaos -- [--seed 1] [--kills 200] [--only sqlite|postgres|throttled|electrum|peers]
// The seed fixes what is done and in which order. How that falls against the tower is up to the machine.
import { setTimeout } from "node:timers/promises";
import { parseArgs } from "node:util";
import { cleanUp, later, started, tempFolder } from "../bench/rig.js";
import { ExpoStandIn, PracticeChain, PracticeEsplora } from "../dist/demo/index.js";
import { ElectrumServer } from "../testkit/electrum-server.js";
import { Postgres } from "../testkit/postgres.js";
import { PracticePeer } from "../testkit/practice-peer.js";
import { dice } from "../testkit/random.js";
import { freePort } from "../testkit/regtest.js";
import { throttling } from "../testkit/throttling.js";
import { ColdWallet } from "./cold-wallet.js";
import { faultsOf } from "./faults.js";
import { Instance } from "./instance.js";
import { Owner } from "./owner.js";
import { pacing } from "./pace.js";
import { Payments } from "./payments.js";
import { Rescues } from "./rescues.js";
import { Trees } from "./trees.js";
import { World } from "./world.js";

const KILLS_PER_FAULT = 10;
const TIME_TO_RECOVER = 120_000;

/** At full speed, blocks come about every second, so a rescue has about a minute. */
const RUNS = {
  sqlite: { slowdown: 1, lockBlocks: 60 },
  postgres: { slowdown: 1, lockBlocks: 60, onPostgres: true },
  // Its only source serves four requests a second, so everything else is slower too. Vaults and
  // rescues alone take all that it allows, so the other features stay out.
  throttled: {
    slowdown: 5,
    lockBlocks: 30,
    limits: { gap: 250, budget: 10_800 },
    lookBackTime: 2000,
  },
  // An Electrum server finds a coin only through the transaction that made it.
  electrum: { slowdown: 1, lockBlocks: 60, fundsVaults: true, servers: [ElectrumServer] },
  peers: { slowdown: 1, lockBlocks: 60, servers: [PracticePeer, PracticePeer, PracticePeer] },
};

const { seed, kills, only } = parseArgs({
  options: {
    seed: { type: "string", default: "1" },
    kills: { type: "string", default: "200" },
    only: { type: "string" },
  },
}).values;
const names = Object.keys(RUNS).filter((name) => name === (only ?? name));
if (names.length === 0 || !(kills > 0))
  throw new Error(`--only is one of ${Object.keys(RUNS).join(", ")}, and --kills a number`);

async function within(time, check) {
  const deadline = performance.now() + time;
  while (!(await check()) && performance.now() < deadline) await setTimeout(50);
}

async function setUp({
  onPostgres,
  limits,
  slowdown,
  lockBlocks,
  fundsVaults,
  servers: kinds = [],
}) {
  const chain = new PracticeChain({ seed });
  const [esplora, expo] = [
    await started(new PracticeEsplora(chain)),
    await started(new ExpoStandIn()),
  ];
  esplora.intercept = limits && throttling(limits.gap);
  const { relay } = esplora;
  const servers = await Promise.all(kinds.map((Server) => started(new Server({ chain, relay }))));
  const url = limits ? `${esplora.url}?budget=${limits.budget}` : esplora.url;
  const sources = servers.flatMap(({ source }) => ["--source", source]);
  const postgres = onPostgres ? new Postgres({ durable: true }) : undefined;
  later(() => postgres?.destroy());
  await postgres?.start();
  const flags = [
    ...[
      "--disable-bitcoin",
      "--disable-testnet",
      "--disable-tape",
      "--host",
      "127.0.0.1",
      "--rate-limit",
      "0",
      "--cosigner",
    ],
    ...(sources.length > 0 ? sources : ["--enable-regtest", url]),
    ...["--expo-url", expo.url, "--db-folder", tempFolder()],
    ...(postgres ? ["--database", postgres.url] : []),
  ];
  const instances = [];
  while (instances.length < (postgres ? 2 : 1))
    instances.push(new Instance(await freePort(), flags));
  later(() => Promise.all(instances.map((instance) => instance.stop())));
  const paced = pacing(instances, slowdown);
  return {
    chain,
    esplora,
    expo,
    postgres,
    instances,
    lockBlocks,
    fundsVaults,
    servers,
    paced,
    owner: new Owner(instances),
  };
}

/** Kills at random moments, with every other kind of fault in between at least once. */
async function torment(stage) {
  const chance = dice(`${seed} faults`);
  const faults = Object.entries(faultsOf({ ...stage, dice: chance }));
  const faultCount = Math.max(Math.floor(kills / KILLS_PER_FAULT), faults.length);
  const done = { SIGKILLs: 0 };
  for (let begun = 0; done.SIGKILLs < kills || begun < faultCount; ) {
    const victim = chance.pick(stage.instances);
    // One kill in five may strike while it is still starting.
    if (chance.below(5)) await within(30_000, () => victim.serving);
    await setTimeout(stage.paced(chance.below(1500)));
    if (await victim.kill()) done.SIGKILLs++;
    if (done.SIGKILLs / kills < (begun + 1) / faultCount || begun === faultCount) continue;
    await within(30_000, () => stage.instances.every(({ serving }) => serving));
    const [name, fault] = faults[begun++ % faults.length];
    await fault();
    done[name] = (done[name] ?? 0) + 1;
  }
  return done;
}

async function isSettled({ instances, chain }) {
  const reply = await fetch(`${instances[0].url}/api/health`).catch(() => undefined);
  const health = await reply?.json();
  return health?.status === "ok" && health.networks[0].scannedHeight === chain.height;
}

async function run(name) {
  const stage = await setUp(RUNS[name]);
  const { chain, instances, esplora, expo } = stage;
  const streams = new Map();
  const diceFor = (use) => streams.get(use) ?? streams.set(use, dice(`${seed} ${use}`)).get(use);
  const parties = [new Rescues(stage)];
  if (!RUNS[name].limits)
    parties.push(
      new ColdWallet(stage),
      new Trees(stage),
      new Payments(stage, Math.ceil(kills / 2)),
    );
  await within(60_000, () => isSettled(stage));
  for (const party of [stage.owner, ...parties]) await party.prepare?.();
  // No reorg reaches this deep.
  chain.mineEmpty(6);
  const world = new World(stage, parties, diceFor);
  later(() => world.stop());
  const done = await torment(stage);
  await within(30_000, () => instances.every(({ serving }) => serving));
  await setTimeout(2000);
  for (const party of parties) await party.finish?.(diceFor("finishers"));
  await world.stop();
  while (parties.some(({ isUndecided }) => isUndecided)) {
    await setTimeout(stage.paced(1000));
    for (const party of parties) party.beforeBlock?.(diceFor("fees"));
    chain.mine();
  }
  // On a budget, the look-backs of the registrations may all still be queued.
  const queued = world.promised.length * (RUNS[name].lookBackTime ?? 0);
  await within(
    TIME_TO_RECOVER + queued,
    async () => world.audit(expo.delivered).missed === 0 && isSettled(stage),
  );

  const auditAll = () => Promise.all(parties.map((party) => party.audit()));
  await within(TIME_TO_RECOVER, async () => (await auditAll()).every((one) => one.failures === 0));
  const audits = await auditAll();

  let lost = 0;
  for (const { phone, vault } of world.promised)
    if ((await phone.acknowledge(vault)).status !== 200) lost++;
  const { owed, missed, unfounded, duplicates } = world.audit(expo.delivered);
  const crashes = instances.flatMap((instance) => instance.crashes);
  if (esplora.intercept) done["throttled requests"] = esplora.intercept.refused;
  const faults = Object.entries(done).map(([fault, count]) => `${fault} ${count}`);
  console.log(`${name}, seed ${seed}, ${instances.length} instance(s)
  faults: ${faults.join(", ")}
  load: ${world.promised.length} registrations accepted and ${world.refused} not, ${world.thefts} thefts, ${world.reorgs} reorgs, ${owed} alerts owed
  registrations lost: ${lost}
  alerts missed: ${missed}
  ${audits.map(({ line }) => line).join("\n  ")}
  false alerts: ${unfounded}
  crashes: ${crashes.length}
  duplicates: ${duplicates}`);
  for (const trouble of [...crashes, ...audits.flatMap(({ stories = [] }) => stories)])
    console.error(trouble);
  const isSound = audits.every(({ tried, failures }) => tried > 0 && failures === 0);
  return isSound && owed > 0 && lost + missed + unfounded + crashes.length === 0;
}

for (const name of names) {
  if (!(await run(name).finally(cleanUp))) process.exitCode = 1;
}
