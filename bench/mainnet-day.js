// What a day of mainnet costs: 150,000 in the mempool, five new a second, and a full block every ten
// minutes. The towers run side by side, in real time. BENCH_MINUTES shortens the hour that is measured.
import { createHash } from "node:crypto";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { setTimeout } from "node:timers/promises";
import { WebSocketServer } from "ws";
import { PracticeChain, PracticeEsplora } from "../dist/demo/index.js";
import { buildTransaction } from "../dist/demo/transactions.js";
import { outpoint } from "../dist/lib/bitcoin/transaction.js";
import { crowdOf } from "../testkit/crowd.js";
import { startNode } from "./alerts.js";
import { strangers as startPeers } from "./anywhere.js";
import { asSent, later, madeUpVault, noise, pushOf, started, startTower } from "./rig.js";

const MINUTES = Number(process.env.BENCH_MINUTES ?? 60);
const WARM_UP = 90_000;
const CROWD = 150_000;
const ARRIVAL_PERIOD = 200;
const PER_BLOCK = 3000;
const FIRST_BLOCKS = 6;
const BURST = 500;
const LONGEST_LAG = 120_000;

/** With so many outputs, 3,000 transactions make a block of 1.6 MB. */
const OUTPUTS = 11;

/** A real node limits a block's weight, so there fewer outputs and a longer witness make 1.5 MB. */
const HEAVY = {
  outputs: 5,
  // OP_2DROP OP_DROP OP_TRUE
  witness: [...Array(3).fill(Buffer.alloc(72, 1)), Buffer.of(0x6d, 0x75, 0x51)],
};

/** electrs takes in its node's new transactions this often, and mempool's backend more often. */
const UPDATE_PERIOD = { electrs: 5000, mempool: 2000 };

/** A node announces to an inbound peer this often, on average. */
const TRICKLE = 5000;

function every(period, action) {
  const timer = setInterval(action, period);
  later(() => clearInterval(timer));
}

/** A relay in front of a port, which counts the bytes that pass either way. */
async function metered(port, meter) {
  const relay = createServer({ noDelay: true }, (near) => {
    const far = connect({ host: "127.0.0.1", port, noDelay: true });
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      from.on("data", ({ length }) => {
        meter.bytes += length;
      });
      from.on("error", () => to.destroy()).pipe(to);
    }
  });
  await once(relay.listen(0, "127.0.0.1").unref(), "listening");
  return `127.0.0.1:${relay.address().port}`;
}

/** A chain, and Esplora servers that learn of its transactions in batches. Nothing is gzipped. */
function practiceNetwork() {
  const chain = new PracticeChain();
  const crowd = JSON.stringify(crowdOf(CROWD)).slice(0, -1);
  const script = Buffer.concat([Buffer.of(0, 32), noise("payee", 32)]);
  let count = 0;
  function stranger() {
    const outputs = Array(OUTPUTS - 1).fill({ sats: 1000n, script });
    const tx = buildTransaction([noise(`input ${count++}`, 36)], outputs);
    chain.mempool.set(tx.txid, tx);
  }

  async function serve(kind) {
    const server = new PracticeEsplora(chain);
    const sockets = new WebSocketServer({ server: server.server });
    sockets.on("connection", (socket) => socket.on("message", () => socket.send('{"pong":true}')));
    let [known, spenders, tip, sequence] = [new Map(), new Map(), chain.tip, 0];
    every(UPDATE_PERIOD[kind], () => {
      const added = [...chain.mempool.keys()].filter((txid) => !known.has(txid));
      const mined = [...known.keys()].filter((txid) => !chain.mempool.has(txid));
      const block = tip === chain.tip ? undefined : { id: chain.tip.hash };
      [known, tip] = [new Map(chain.mempool), chain.tip];
      spenders = new Map([...known.values()].map((tx) => [tx.spends[0].toString("hex"), tx.txid]));
      const frame = { block, "mempool-txids": { sequence: ++sequence, added, mined } };
      for (const socket of sockets.clients) socket.send(JSON.stringify(frame));
    });
    server.intercept = ({ url }, response) => {
      server.requests.length = 0;
      const [, , kind, id, detail, vout] = url.split("/");
      const latest = () => [...known.keys()].slice(-10).reverse();
      if (id === "txids")
        return response.end(`${crowd}${[...known.keys()].map((txid) => `,"${txid}"`).join("")}]`);
      if (id === "recent") {
        const entries = latest().map((txid) => ({ txid, fee: 1500, vsize: 500, value: 10_000 }));
        return response.end(JSON.stringify(entries));
      }
      if (kind !== "tx") return false;
      if (detail === "hex" && known.has(id)) return response.end(known.get(id).raw.toString("hex"));
      if (detail !== "outspend") return false;
      const txid = spenders.get(outpoint(id, Number(vout)).toString("hex"));
      return response.end(JSON.stringify({ spent: txid !== undefined, txid }));
    };
    later(() => sockets.close());
    return Number(new URL((await started(server)).url).port);
  }

  /** Each trickles its announcements in its own time. Returns the source. */
  async function servePeers(meter) {
    const { all, source } = await startPeers({ chain, relay: { leastRate: 1 }, manual: true });
    for (const [n, peer] of all.entries()) every(TRICKLE + 100 * (n - 3), () => peer.publish());
    const sockets = new Set();
    every(1000, () => {
      for (const { socket } of all.flatMap(({ sessions }) => [...sessions])) sockets.add(socket);
      meter.bytes = [...sockets].reduce((sum, one) => sum + one.bytesRead + one.bytesWritten, 0);
    });
    return source;
  }

  return {
    serve,
    servePeers,
    stranger,
    newVault: () => chain.newVault({ triggers: 60 }),
    burstAround(trigger) {
      for (let n = 0; n < BURST; n++) n === 100 ? chain.broadcast(trigger) : stranger();
    },
    mine() {
      const transactions = [...chain.mempool.values()];
      chain.mempool.clear();
      chain.mine(transactions);
    },
  };
}

/** A real node whose mempool holds the crowd. Only what arrives later is mined. */
async function crowdedNode() {
  // On regtest a node checks its whole mempool after each transaction, unless told not to.
  const node = await startNode(["-whitelist=noban@127.0.0.1", "-checkmempool=0"]);
  const vaults = [await node.newVault(), await node.newVault()];
  const needed = CROWD + (MINUTES + 10) * 300 + FIRST_BLOCKS * PER_BLOCK + 2 * BURST;
  const program = createHash("sha256").update(HEAVY.witness.at(-1)).digest();
  const script = Buffer.concat([Buffer.of(0, 32), program]);
  const coins = [];
  while (coins.length < needed) {
    const { tx } = await node.coin();
    const sats = tx.outs[0].value / 5001n;
    const parent = buildTransaction([outpoint(tx.getId(), 0)], Array(5000).fill({ script, sats }), {
      witness: [Buffer.of(0x51)],
    });
    await node.mineOnly([parent]);
    for (let vout = 0; vout < 5000; vout++)
      coins.push({ point: outpoint(parent.txid, vout), sats });
  }
  function payment(outputs) {
    const { point, sats } = coins.pop();
    const each = { script, sats: (sats - 5000n) / BigInt(outputs) };
    return buildTransaction([point], Array(outputs).fill(each), { witness: HEAVY.witness });
  }
  async function send(transactions) {
    const calls = transactions.map(({ raw }, id) => {
      return { id, method: "sendrawtransaction", params: [raw.toString("hex")] };
    });
    const headers = { authorization: `Basic ${btoa(readFileSync(node.cookie, "utf8"))}` };
    const url = `http://127.0.0.1:${node.rpcPort}`;
    const reply = await fetch(url, { method: "POST", headers, body: JSON.stringify(calls) });
    const refusal = (await reply.json()).find(({ error }) => error);
    if (refusal) throw new Error(`The node refused a transaction: ${refusal.error.message}`);
  }
  for (let sent = 0; sent < CROWD; sent += 1000)
    await send(Array.from({ length: 1000 }, () => payment(1)));
  const arrived = [];
  // One at a time, or those that wait while the node mines would overflow its work queue.
  let previous = Promise.resolve();
  // A call that is under way when the node is stopped would end the benchmark with an error.
  later(() => Promise.allSettled([previous]));
  function inTurn(work) {
    const dueAt = performance.now();
    previous = previous.then(() => {
      if (performance.now() - dueAt < LONGEST_LAG) return work();
      throw new Error("The node cannot keep up, so the figures would be too low.");
    });
    return previous;
  }
  const arrive = (transactions) =>
    inTurn(async () => {
      await send(transactions);
      arrived.push(...transactions.map(({ txid }) => txid));
    });
  const strangers = (length) => Array.from({ length }, () => payment(HEAVY.outputs));
  return {
    node,
    vaults,
    stranger: () => arrive(strangers(1)),
    strangers: (count) => arrive(strangers(count)),
    burstAround: (trigger) => arrive([...strangers(100), trigger, ...strangers(BURST - 100)]),
    mine: () => inTurn(() => node.rpc("generateblock", "raw(6a)", arrived.splice(0))),
  };
}

export async function mainnetDay(report) {
  const [practice, real] = [practiceNetwork(), await crowdedNode()];
  const [electrs, mempool] = [await practice.serve("electrs"), await practice.serve("mempool")];
  // A new tower reads the last six blocks, while its first list comes in.
  for (let block = 0; block < FIRST_BLOCKS; block++) {
    for (let n = 0; n < PER_BLOCK; n++) practice.stranger();
    practice.mine();
    await real.strangers(PER_BLOCK);
    await real.mine();
  }
  const { rpcPort, p2pPort, cookie } = real.node;
  const onNode = async (meter) => `node:http://${await metered(rpcPort, meter)}?cookie=${cookie}`;
  const plans = [
    {
      name: "The defaults",
      limits: { gigabytes: 1 },
      sources: async (meter) => [
        `mempool:http://${await metered(mempool, meter)}?budget=600`,
        `esplora:http://${await metered(electrs, meter)}/api?budget=600`,
      ],
    },
    {
      name: "Own Esplora",
      limits: { gigabytes: 20, cpu: 3 },
      sources: async (meter) => [`esplora:http://${await metered(electrs, meter)}/api`],
    },
    {
      name: "Node, RPC only",
      limits: { gigabytes: 20, cpu: 3 },
      vault: real.vaults[0],
      sources: async (meter) => [await onNode(meter)],
    },
    {
      name: "Node with `p2p`",
      limits: { gigabytes: 3, cpu: 2 },
      vault: real.vaults[1],
      sources: async (meter) => [`${await onNode(meter)}&p2p=${await metered(p2pPort, meter)}`],
    },
    {
      name: "Six peers",
      limits: { gigabytes: 1, cpu: 3 },
      sources: async (meter) => [await practice.servePeers(meter)],
    },
  ];
  const runs = [];
  for (const { name, limits, sources, vault } of plans) {
    const meter = { bytes: 0 };
    const [source, ...others] = (await sources(meter)).map((spec) => `regtest=${spec}`);
    const tower = await startTower({ source, flags: others.flatMap((one) => ["--source", one]) });
    const run = { name, limits, meter, tower, network: vault ? real : practice };
    runs.push({ ...run, vault: vault ?? practice.newVault() });
    const vaults = Array.from({ length: 199 }, (_, n) => madeUpVault(`${name} ${n}`, 60));
    await tower.register("owner", [asSent(runs.at(-1).vault), ...vaults]);
  }

  let arrivals = 0;
  const startedAt = performance.now();
  every(ARRIVAL_PERIOD, () => {
    // A timer that is late must not lower the rate.
    while (arrivals < (performance.now() - startedAt) / ARRIVAL_PERIOD - 0.5) {
      const due = ++arrivals % PER_BLOCK === 0;
      for (const network of [practice, real]) due ? network.mine() : network.stranger();
    }
  });
  const read = () =>
    Promise.all(
      runs.map(async ({ tower, meter }) => ({
        ...meter,
        ...(await tower.usage({ watchStalls: false })),
      })),
    );
  await setTimeout(WARM_UP);
  const before = await read();
  await setTimeout(MINUTES * 60_000);
  const after = await read();

  for (const [n, { name, limits, tower, network, vault }] of runs.entries()) {
    const used = (what) => after[n][what] - before[n][what];
    const gigabytes = (used("bytes") * (1440 / MINUTES)) / 1e9;
    report(`A day of mainnet. ${name}: traffic`, gigabytes, "GB", { max: limits.gigabytes });
    report("… CPU", used("cpuMs") / (MINUTES * 600), "%", { max: limits.cpu });
    report("… peak memory", after[n].peakMb, "MB", { max: 150 });
    const [pushed, sentAt] = [pushOf(tower.expo, vault.trigger.txid), performance.now()];
    await network.burstAround(vault.trigger);
    report(
      `… a trigger in a burst of ${BURST}, to its push`,
      ((await pushed) - sentAt) / 1000,
      "s",
    );
  }
}
