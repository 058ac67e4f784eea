// How much one account's heaviest requests delay another owner's alerts.
import { setTimeout } from "node:timers/promises";
import { gzipSync } from "node:zlib";
import { request } from "undici";
import { WebSocketServer } from "ws";
import { setupToken } from "../dist/core/accounts/index.js";
import { Secret } from "../dist/core/store/secret.js";
import { newRescuable, PracticeChain, PracticeEsplora } from "../dist/demo/index.js";
import { buildTransaction } from "../dist/demo/transactions.js";
import { outpoint } from "../dist/lib/bitcoin/transaction.js";
import { KEYS, PAYEE, scriptOf, signPsbt } from "../testkit/signer.js";
import { COLD, wallet } from "../testkit/wallets.js";
import { guardFile } from "./planner.js";
import {
  cleanUp,
  later,
  madeUpVault,
  median,
  noise,
  pushOf,
  started,
  startTower,
  waitFor,
} from "./rig.js";

const SECRET_KEY = "b7".repeat(32);
const THEFT_PERIOD = 40;
const VICTIMS = 1500;
const MB = 2 ** 20;

const repeated = (item, bytes) => `[${`${item},`.repeat(bytes / (item.length + 1) - 100)}${item}]`;

const multisig = (seed) => {
  const keys = Array.from({ length: 15 }, (_, n) => `${wallet(`${seed} ${n}`).xpub}/<0;1>/*`);
  return `wsh(sortedmulti(2,${keys}))`;
};

/** A tower that hears of thefts by websocket, so that no polling blurs their delay. */
async function stage() {
  const chain = new PracticeChain();
  const server = new PracticeEsplora(chain);
  const sockets = new WebSocketServer({ server: server.server });
  sockets.on("connection", (socket) => socket.on("message", () => socket.send('{"pong":true}')));
  let sequence = 0;
  function announce(added = []) {
    const frame = JSON.stringify({ "mempool-txids": { sequence: ++sequence, added } });
    for (const socket of sockets.clients) socket.send(frame);
  }
  const beat = setInterval(announce, 1000);
  later(() => clearInterval(beat));
  // Its searches are slow, and would hold up the clock that is kept in this process.
  Object.assign(chain, { find() {}, spenderOf() {}, historyOf: () => [] });
  const tower = await startTower({
    source: `regtest=mempool:${(await started(server)).url}`,
    flags: ["--open-signup", "--cosigner"],
    env: { BELFRY_SECRET_KEY: SECRET_KEY },
  });
  async function client(route, fields) {
    const headers = { "content-type": "application/json", "x-dashboard": "1" };
    async function call(method, path, body) {
      const reply = await fetch(tower.url + path, { method, headers, body });
      return { status: reply.status, text: await reply.text() };
    }
    const login = JSON.stringify({ password: "Correct horse 9", ...fields });
    headers.authorization = `Bearer ${JSON.parse((await call("POST", route, login)).text).token}`;
    return call;
  }
  const token = setupToken(new Secret(Buffer.from(SECRET_KEY, "hex")));
  const owner = await client("/api/auth/setup", { email: "owner@example.com", token });
  const stranger = await client("/api/auth/signup", { email: "stranger@example.com" });
  const victims = Array.from({ length: VICTIMS }, (_, n) => madeUpVault(`victim ${n}`, 1));
  for (let n = 0; n < VICTIMS; n += 500)
    await tower.register(`phone ${n}`, victims.slice(n, n + 500));
  await waitFor(() => server.requests.filter((path) => path.endsWith("status")).length >= VICTIMS);
  await setTimeout(2000);

  /** The delay of each theft that is announced while `work` lasts. */
  async function delaysDuring(work, period = THEFT_PERIOD) {
    const delays = [];
    let over = false;
    const result = work.finally(() => {
      over = true;
    });
    while (!over && victims.length > 0) {
      const [txid] = victims.pop().triggerTxIds;
      const [pushed, sentAt] = [pushOf(tower.expo, txid), performance.now()];
      chain.mempool.set(txid, { spends: [] });
      announce([txid]);
      delays.push(pushed.then((at) => at - sentAt));
      await setTimeout(period);
    }
    return { result: await result, delays: await Promise.all(delays) };
  }
  const usual = median((await delaysDuring(setTimeout(1000))).delays);
  async function measure(work, period = undefined) {
    const { result, delays } = await delaysDuring(work, period);
    return { result, added: Math.max(Math.max(...delays) - usual, 0) };
  }
  /** The thefts in the mempool have no bytes, so they stay out of the block. */
  function mine(transactions) {
    const waiting = new Map(chain.mempool);
    chain.mempool.clear();
    chain.mine(transactions);
    for (const [txid, tx] of waiting) chain.mempool.set(txid, tx);
  }
  return { chain, tower, owner, stranger, measure, mine };
}

function expectStatus({ status, text }, expected, what) {
  if (![expected].flat().includes(status))
    throw new Error(`${what} got ${status}: ${text.slice(0, 300)}`);
}

const envelope = (transactions) =>
  `{"format":"belfry-vault-guard","version":1,"transactions":${transactions}}`;
const manyKeys = (count) => `{${Array.from({ length: count }, (_, n) => `"k${n}":0`)}}`;
const [IMPORT, REGISTER] = ["/api/wallets/import", "/regtest/watchtower/register"];
const GUARDED = "/api/guarded-wallets/1";

async function post(call, path, fields, status) {
  const reply = await call("POST", path, JSON.stringify(fields));
  expectStatus(reply, status, path);
  return JSON.parse(reply.text);
}

const guardWallet = (call) =>
  post(call, "/api/guarded-wallets", { name: "Guarded", network: "regtest", ...KEYS }, 201);

function psbtOfFields(bytes) {
  const fields = Buffer.alloc(bytes, Buffer.of(2, 0xf0, 7, 0));
  const psbt = Buffer.concat([Buffer.from("psbt\xff", "latin1"), fields]);
  return JSON.stringify({ psbt: psbt.toString("base64") });
}

const REFUSED = {
  "a CSV of a million rows": [IMPORT, () => `address,label\n${"x\n".repeat(1_000_000)}`],
  "a CSV of two million cells": [IMPORT, () => `address\n${",".repeat(2_000_000)}x`],
  "a CSV of brackets": [IMPORT, () => `tr${"(".repeat(2_000_000)}`],
  "a CSV of 15 MB": [IMPORT, () => `address\n${"x\n".repeat(7 * MB + MB / 2)}`],
  "15 kB of gzipped `[{},{},…]`": ["/api/rescues", () => gzipSync(repeated("{}", 16 * MB))],
  "15 kB of gzipped `[[[…`": ["/api/rescues", () => gzipSync("[".repeat(15 * MB))],
  "a tree of 40 MB of `[{},{},…]`": ["/api/trees", () => envelope(repeated("{}", 39 * MB))],
  "a tree of 40 MB of strings": ["/api/trees", () => repeated(`"${"a".repeat(999)}"`, 39 * MB)],
  "a registration of 2 MB of `[{},{},…]`": [REGISTER, () => `{"vaults":${repeated("{}", 2 * MB)}}`],
  "a webhook of 2 MB of unknown fields": ["/api/webhooks", () => manyKeys(170_000)],
  "a descriptor of 3,800 paths as a wallet's name": [
    `/api/wallets/wpkh(${wallet("paths").xpub}%2F<${Array.from({ length: 3800 }, (_, n) => n % 20).join(";")}>%2F*)/rescan`,
    () => "{}",
  ],
  "a PSBT of 16 MB": [`${GUARDED}/spends`, () => psbtOfFields(11.5 * MB)],
};

export async function refusals(report) {
  const worst = { added: [0], cpu: [0], memory: [0] };
  for (const [what, [path, make]] of Object.entries(REFUSED)) {
    const body = Buffer.from(make());
    const { tower, stranger, measure } = await stage();
    if (path.startsWith(GUARDED)) await guardWallet(stranger);
    const before = await tower.usage({ watchStalls: false });
    expectStatus(await stranger("POST", path, body), [400, 413], what);
    const after = await tower.usage({ watchStalls: false });
    const { added } = await measure(stranger("POST", path, body));
    const costs = {
      added,
      cpu: after.cpuMs - before.cpuMs,
      memory: after.peakMb - before.memoryMb,
    };
    for (const [name, cost] of Object.entries(costs))
      if (cost > worst[name][0]) worst[name] = [cost, what];
    await cleanUp();
  }
  const count = Object.keys(REFUSED).length;
  const { added, cpu, memory } = worst;
  report(`The worst of ${count} refusals, added to another's alert (${added[1]})`, added[0], "ms", {
    max: 250,
  });
  report(`… in CPU time (${cpu[1]})`, cpu[0], "ms", { max: 1000 });
  report(`… in memory (${memory[1]})`, memory[0], "MB", { max: 100 });
}

/** Each makes its input, and gives the steps to time. */
const ACCEPTED = {
  "Forty 15-key descriptors at once, on a plan for three"({ stranger }) {
    const bodies = Array.from({ length: 40 }, (_, n) => JSON.stringify({ address: multisig(n) }));
    return async () => {
      for (const reply of await Promise.all(
        bodies.map((body) => stranger("POST", "/api/wallets", body)),
      ))
        expectStatus(reply, [201, 402], "A descriptor");
    };
  },
  "The API's document, 30 times at once"({ tower }) {
    const paths = Array(10).fill(["/api/openapi.json", "/api/docs/json", "/api/docs/yaml"]).flat();
    // Decoding the replies would block this process, and with it the clock.
    async function download(path) {
      const { statusCode, body } = await request(tower.url + path);
      for await (const _ of body);
      expectStatus({ status: statusCode, text: "" }, 200, path);
    }
    return () => Promise.all(paths.map(download));
  },
  "Registering 2 MB of vaults at once"({ tower }) {
    const vaults = Array.from({ length: 500 }, (_, n) => madeUpVault(`many ${n}`, 55));
    return () => tower.register("many", vaults);
  },
  "Arming and disarming 20,000 rescues"({ stranger }) {
    const rates = Array.from({ length: 100 }, (_, n) => n + 1);
    const { file } = newRescuable(new PracticeChain({ seed: "large" }), { triggers: 200, rates });
    return () => addAndDelete(stranger, "/api/rescues", file);
  },
  async "Guarding a tree of 200 shards, and letting it go"({ stranger }) {
    const file = await guardFile(200);
    return () => addAndDelete(stranger, "/api/trees", file);
  },
  async "Co-signing 200 coins, with parents of 20 kB, for 200 recipients"(world) {
    const { stranger, mine } = world;
    await guardWallet(stranger);
    const { address } = await post(stranger, `${GUARDED}/addresses`, {}, 201);
    const others = Array(600).fill({ script: COLD.script, sats: 1000n });
    const outputs = [{ script: scriptOf(address), sats: 100_000n }, ...others];
    const parents = Array.from({ length: 200 }, (_, n) =>
      buildTransaction([noise(`payer ${n}`, 36)], outputs),
    );
    for (let n = 0; n < parents.length; n += 40) mine(parents.slice(n, n + 40));
    await waitFor(async () =>
      (await stranger("GET", GUARDED)).text.includes('"available":"20000000"'),
    );
    const recipients = Array(200).fill({ address: PAYEE.address, amount: "99700" });
    const order = { recipients, feeRate: 1 };
    // Signing blocks this process, and with it the clock, so it is done beforehand.
    const { id, psbt } = await post(stranger, `${GUARDED}/spends`, order, 201);
    const signed = Buffer.from(JSON.stringify({ psbt: signPsbt(psbt) }));
    return async () => {
      expectStatus(await stranger("GET", `/api/spends/${id}`), 200, "The spend");
      expectStatus(await stranger("POST", `/api/spends/${id}/sign`, signed), 200, "Signing");
    };
  },
  "Importing 20,000 addresses and 200 xpubs"({ owner }) {
    const raw = (n) => `raw(0014${noise(`address ${n}`, 20).toString("hex")})`;
    const rows = Array.from({ length: 19_800 }, (_, n) => raw(n));
    const xpubs = Array.from({ length: 200 }, (_, n) => wallet(`row ${n}`).xpub);
    const file = ["address", ...xpubs, ...rows].join("\n");
    return async () => expectStatus(await owner("POST", IMPORT, file), 200, "The import");
  },
};

async function addAndDelete(call, path, file) {
  const added = await call("POST", path, file);
  expectStatus(added, 201, path);
  expectStatus(await call("DELETE", `${path}/${JSON.parse(added.text).id}`), 200, path);
}

export async function heavyRequests(report) {
  for (const [what, prepare] of Object.entries(ACCEPTED)) {
    const world = await stage();
    const work = await prepare(world);
    const { added } = await world.measure(work(), 100);
    report(`${what}, added to another's alert`, added, "ms", { max: 250 });
    await cleanUp();
  }
}

/** A wallet's transactions come 500 to a block, and every second one spends the one before. */
async function history(count) {
  const { chain, tower, owner, measure, mine } = await stage();
  const path = `/api/wallets/${COLD.address}`;
  await owner("POST", "/api/wallets", JSON.stringify({ address: COLD.address }));
  const cpu = async () => (await tower.usage({ watchStalls: false })).cpuMs;
  const start = await cpu();
  for (let block = 0; block < count / 500; block++) {
    const pairs = Array.from({ length: 250 }, () => {
      const gift = chain.pay(COLD.script, 9000n);
      return [
        gift,
        buildTransaction([outpoint(gift.txid, 0)], [{ script: COLD.script, sats: 8000n }]),
      ];
    });
    mine(pairs.flat());
  }
  await waitFor(async () => {
    const { networks } = JSON.parse((await owner("GET", "/api/health")).text);
    return networks[0].scannedHeight === chain.height;
  });
  const booked = await cpu();
  const reads = ["", "/summary", "/balances", "/coins", "/transactions?limit=1000", "/export"];
  async function readAll() {
    for (const read of reads) expectStatus(await owner("GET", path + read), 200, read);
  }
  await readAll();
  const read = await cpu();
  const { added } = await measure(readAll().then(() => owner("DELETE", path)));
  await cleanUp();
  return { booking: booked - start, reading: read - booked, added };
}

export async function longHistory(report) {
  const [short, long] = [await history(2000), await history(20_000)];
  const work = "A wallet's history of 20,000 transactions against one of 2,000";
  report(`${work}: CPU time to book it`, long.booking / short.booking, "×", { max: 12 });
  report("… to read and export it", long.reading / short.reading, "×", { max: 12 });
  report("… reading and deleting it, added to another's alert", long.added, "ms", { max: 250 });
}
