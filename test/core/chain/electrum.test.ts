// A tower whose only source is an Electrum server.
import { expect, test } from "vitest";
import { scriptHashOf } from "../../../src/core/chain/sources/electrum/api.ts";
import { parseSourceSpec } from "../../../src/core/chain/sources/spec.ts";
import { newRescuable } from "../../../src/demo/index.ts";
import { buildTransaction } from "../../../src/demo/transactions.ts";
import { outpoint, parseWhole } from "../../../src/lib/bitcoin/transaction.ts";
import { ElectrumServer } from "../../../testkit/electrum-server.js";
import { guardedTower, to } from "../../../testkit/guarded.ts";
import { arm, rescueTower } from "../../../testkit/rescue.ts";
import { practiceVault } from "../../../testkit/sharded.ts";
import { startSocksProxy } from "../../../testkit/socks.ts";
import { started } from "../../../testkit/stage.ts";
import { COLD, THIEF } from "../../../testkit/wallets.js";

async function onElectrum({
  open = rescueTower,
  also = () => [],
  specOf = ({ source }) => source,
  ...options
} = {}) {
  let server;
  async function sources(stage) {
    server = await started(new ElectrumServer({ chain: stage.chain, relay: stage.esplora.relay }));
    return [specOf(server), ...also(stage)];
  }
  const world = await open({ sources, polled: false, ...options });
  const { chain, phone, settle } = world;
  server.now = () => world.clock.now();
  return Object.assign(world, {
    server,
    asked: (method) => server.requests.filter(([name]) => name.endsWith(method)).length,
    problems: async () => (await world.tower.health()).problems.join(" "),
    async funded(count = 1, vaultChanges = {}) {
      const vaults = Array.from({ length: count }, () => chain.newVault({ triggers: 5 }));
      chain.mine(vaults.map(({ commitment }) => commitment));
      await phone.register(vaults, {}, vaultChanges);
      await settle();
      return vaults;
    },
  });
}

const unlisted = (chain, { commitment }) => chain.spend(outpoint(commitment.txid, 0));
const scriptOf = ({ commitment }) => scriptHashOf(parseWhole(commitment.raw).outputs[0].script);
const latestAlert = async (owner) => (await owner.get("vault-alerts")).alerts[0];

test("an unlisted spend rings from the mempool, and is followed out of it and into a block", async () => {
  const { chain, phone, owner, funded, until } = await onElectrum();
  const [vault] = await funded();
  const theft = unlisted(chain, vault);
  const reaches = (spend) => until(async () => (await latestAlert(owner)).spend === spend);
  chain.broadcast(theft);
  expect((await phone.nextPush()).data.txid).toBe(theft.txid);
  chain.evict(theft);
  await reaches("dropped");
  chain.mine([theft]);
  await reaches("confirmed");
  chain.reorg({ depth: 1, firstBlock: [chain.spend(), theft] });
  await until(async () =>
    (await latestAlert(owner)).timeline.some(({ type }) => type === "vault.reorged"),
  );
  await reaches("confirmed");
  expect((await owner.get("vaults")).vaults[0].limits).toEqual([]);
});

test("a vault that has only triggers is asked after by txid, and says how often", async () => {
  const { chain, phone, owner, funded, until, status, problems } = await onElectrum();
  const [vault] = await funded(8, { commitment: undefined });
  const bound = /one can take 20 s to ring/;
  expect((await owner.get("vaults")).vaults[0].limits).toEqual([expect.stringMatching(bound)]);
  expect((await status()).limits).toEqual([
    { text: expect.stringMatching(bound), isProblem: false },
  ]);
  expect(await problems()).toBe("");
  chain.mine([vault.triggers[4]]);
  expect((await phone.nextPush()).data.txid).toBe(vault.triggers[4].txid);
  await until(async () => (await latestAlert(owner)).spend === "confirmed");

  const many = [1, 2].map(() => chain.newVault({ triggers: 650 }));
  await phone.register(many, {}, { commitment: undefined });
  await until(async () => /12 minutes to ring. Add a source/.test(await problems()));
});

test("triggers that are listed beside a coin which they do not spend ring too", async () => {
  const { chain, owner, hook, until, settle } = await onElectrum();
  const [vault, other] = [chain.newVault(), chain.newVault({ triggers: 9 })];
  chain.mine([vault.commitment]);
  await owner.watch({ ...vault, triggers: other.triggers });
  await settle();
  chain.broadcast(other.triggers[8]);
  expect((await until(() => hook.bodies[0])).data.txid).toBe(other.triggers[8].txid);
});

test("a vault that is registered before it is funded is watched once it is", async () => {
  const { chain, phone, settle } = await onElectrum();
  const vault = await phone.watch(chain.newVault());
  await settle();
  const theft = unlisted(chain, vault);
  chain.mine([vault.commitment, theft]);
  expect((await phone.nextPush()).data.txid).toBe(theft.txid);
});

test.each([
  ["a connection that is cut", ({ server }) => server.hangUp()],
  ["a dead line that stays open", () => {}],
  [
    "a restart, 200 blocks later",
    async ({ chain, stop, start }) => {
      await stop();
      chain.mineEmpty(200);
      await start();
    },
  ],
])("a theft that no notification told of rings after %s", async (_, fault) => {
  const world = await onElectrum({ patience: 3000 });
  const { chain, phone, server, funded, until, status } = world;
  const [vault] = await funded();
  const theft = unlisted(chain, vault);
  const [session] = server.sessions;
  session.socket.write = () => true;
  chain.mine([theft]);
  chain.mineEmpty(3);
  await fault(world);
  expect((await phone.nextPush()).data.txid).toBe(theft.txid);
  await until(async () => (await status()).scannedHeight === chain.height);
  expect((await status()).gaps).toEqual([]);
});

test("a reconnection subscribes again, and reads no history that is unchanged", async () => {
  const { server, funded, asked, until, settle } = await onElectrum();
  await funded(40);
  server.requests.length = 0;
  server.hangUp();
  await until(() => asked("scripthash.subscribe") >= 41);
  await settle();
  expect([asked("scripthash.subscribe"), asked("get_history"), asked("transaction.get")]).toEqual([
    41, 0, 0,
  ]);
});

test("a spend with a false proof rings, but is not confirmed until the proof is true", async () => {
  const { chain, phone, owner, server, funded, until, problems } = await onElectrum();
  const [vault] = await funded();
  server.alter = (method, result) =>
    method.endsWith("get_merkle") ? { ...result, pos: 0 } : result;
  chain.mine([vault.trigger]);
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
  await until(async () => /cannot be read or proved/.test(await problems()));
  expect((await latestAlert(owner)).spend).not.toBe("confirmed");
  server.alter = (_, result) => result;
  await until(async () => (await latestAlert(owner)).spend === "confirmed");
  await until(async () => (await problems()) === "");
});

test("a history that is too large is said, and its vault's triggers and mempool still ring", async () => {
  const { chain, phone, owner, server, funded, until, problems } = await onElectrum();
  server.longestHistory = 3;
  const [quiet, listed, pending] = await funded(3);
  for (const { commitment } of [listed, pending]) {
    const [{ script }] = parseWhole(commitment.raw).outputs;
    chain.mine([1, 2, 3, 4].map(() => chain.pay(script, 600n)));
  }
  await until(async () => /history of 2 watched scripts as too large/.test(await problems()));
  const warned = async () =>
    (await owner.get("vaults")).vaults.filter(({ limits }) => /too large/.test(limits.join()));
  await until(async () => (await warned()).length === 2);
  expect((await warned()).flatMap(({ outpoints }) => outpoints)).not.toContain(
    `${quiet.commitment.txid}:0`,
  );
  chain.mine([listed.triggers[3]]);
  expect((await phone.nextPush()).data.txid).toBe(listed.triggers[3].txid);
  const theft = unlisted(chain, pending);
  chain.broadcast(theft);
  expect((await phone.nextPush()).data.txid).toBe(theft.txid);
});

test("a coin that leaves a history that is too large, with no spend seen, is said on its vault", async () => {
  const { chain, owner, server, funded, until, problems, stop, start } = await onElectrum();
  server.longestHistory = 3;
  const [vault] = await funded(2);
  const [{ script }] = parseWhole(vault.commitment.raw).outputs;
  await stop();
  chain.mine([unlisted(chain, vault), ...[1, 2, 3].map(() => chain.pay(script, 600n))]);
  await start();
  await until(async () => /1 watched coin is no longer unspent/.test(await problems()));
  const warned = async () =>
    (await owner.get("vaults")).vaults.find(({ limits }) => /no longer/.test(limits.join()));
  expect((await until(warned)).outpoints).toEqual([`${vault.commitment.txid}:0`]);
});

test("a script that the server never answers for is said, and blinds Belfry to no other", async () => {
  const world = await onElectrum({ patience: 500 });
  const { chain, phone, server, funded, until, problems, status } = world;
  const [stuck, ...others] = await funded(4);
  server.delay = (_, [script]) => script === scriptOf(stuck) && new Promise(() => {});
  server.hangUp();
  await until(async () => /history of 1 watched script as too large/.test(await problems()));
  const theft = unlisted(chain, others[2]);
  chain.mine([theft]);
  expect((await phone.nextPush()).data.txid).toBe(theft.txid);
  await until(async () => (await status()).scannedHeight === chain.height);
  chain.mine([stuck.triggers[2]]);
  expect((await phone.nextPush()).data.txid).toBe(stuck.triggers[2].txid);
});

test("a history that is slow to come holds up no other vault's alert", async () => {
  const { chain, phone, server, funded, until, asked } = await onElectrum({ patience: 600_000 });
  const [slow, other] = await funded(2);
  let release;
  const held = new Promise((resolve) => {
    release = resolve;
  });
  server.delay = (_, [script]) => script === scriptOf(slow) && held;
  const before = asked("get_history");
  chain.broadcast(slow.trigger);
  await until(() => asked("get_history") > before);
  chain.broadcast(other.trigger);
  expect((await phone.nextPush()).data.txid).toBe(other.trigger.txid);
  release();
  expect((await phone.nextPush()).data.txid).toBe(slow.trigger.txid);
});

test.each([
  ["has not indexed", { isIndexed: false }],
  ["garbles", { isIndexed: true }],
])(
  "a coin whose transaction the server %s at first is said, and does not queue behind the triggers",
  async (_, { isIndexed }) => {
    const { chain, phone, owner, server, until } = await onElectrum();
    await phone.register([chain.newVault({ triggers: 900 })], {}, { commitment: undefined });
    const vault = chain.newVault();
    if (isIndexed) chain.mine([vault.commitment]);
    server.publish();
    server.alter = (_, result) => (result === vault.commitment.raw.toString("hex") ? "" : result);
    await phone.watch(vault);
    const limits = async () =>
      (await owner.get("vaults")).vaults
        .find(({ outpoints }) => outpoints.length > 0)
        .limits.join();
    await until(async () => /has not shown the transaction that made/.test(await limits()));
    if (!isIndexed) chain.mine([vault.commitment]);
    server.alter = (_, result) => result;
    server.requests.length = 0;
    await until(async () => (await limits()) === "");
    expect(server.requests.length).toBeLessThan(300);
  },
);

test("coins that never come to exist do not hold up a new one that the server is late with", async () => {
  const { chain, phone, server, clock, until } = await onElectrum();
  const never = Array.from({ length: 30 }, () => chain.newVault({ triggers: 1 }));
  await phone.register([chain.newVault({ triggers: 900 })], {}, { commitment: undefined });
  await phone.register(never);
  const asks = ({ commitment }) =>
    server.requests.filter(([, txid]) => txid === commitment.txid).length;
  const start = clock.now();
  await clock.until(() => clock.now() - start > 200_000, 1000);
  const vault = chain.newVault();
  await phone.watch(vault);
  await until(() => asks(vault) > 0);
  const theft = unlisted(chain, vault);
  chain.mine([vault.commitment, theft]);
  const minedAt = clock.now();
  expect((await phone.nextPush()).data.txid).toBe(theft.txid);
  expect(clock.now() - minedAt).toBeLessThan(60_000);
});

test("a server that hangs up for our cost is asked more slowly, and nothing is lost", async () => {
  const { chain, phone, server, funded, logs, until } = await onElectrum();
  const vaults = await funded(60);
  server.costLimit = 3600;
  server.spend(3590);
  const thefts = vaults.map((vault) => unlisted(chain, vault));
  chain.mine(thefts);
  await until(() => phone.pushes.length >= 60, 1000);
  expect(new Set(phone.pushes.map(({ data }) => data.txid))).toEqual(
    new Set(thefts.map(({ txid }) => txid)),
  );
  expect(logs.join()).toContain("No live news from electrum");
});

test("beside a source with whole blocks, it cannot hide a spend", async () => {
  const also = ({ esplora }) => [`regtest=esplora:${esplora.url}`];
  const { chain, phone, server, esplora, funded, until, status } = await onElectrum({ also });
  const [vault] = await funded(1, { commitment: undefined });
  expect((await status()).limits).toBeUndefined();
  const { chain: lagging } = Object.assign(esplora, { chain: chain.fork("lagging") });
  server.alter = (method, result) => (method.endsWith("transaction.get") ? "" : result);
  chain.mine([vault.trigger]);
  await until(async () => (await status()).scannedHeight === chain.height);
  expect([(await status()).gaps.length, phone.pushes]).toEqual([1, []]);
  lagging.adopt(chain.blocks);
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
});

test.each(["1.4", "1.6"])(
  "with protocol %s, a rescue's child is paid from the fee wallet",
  async (protocol) => {
    const { chain, owner, server, relay, fund, until, settle } = await onElectrum();
    server.protocol = protocol;
    server.hangUp();
    await fund(1_000_000n);
    relay.estimate = 20;
    // A parent without a fee needs a package, which came with 1.6.
    const vault = newRescuable(chain, { anchored: true, rates: [protocol === "1.6" ? 0 : 2] });
    chain.mine([vault.commitment]);
    const armed = await arm(owner, vault, { policy: "immediate" }, until);
    await settle();
    chain.mine([vault.trigger]);
    const { feeRate } = await armed.opening((opening) => chain.mempool.has(opening.childTxid));
    expect(feeRate).toBeGreaterThanOrEqual(20);
    chain.mine();
    await armed.reaches("rescued");
    await until(
      async () => BigInt((await owner.get("fee-wallet")).wallets[0].balance) < 1_000_000n,
    );
  },
);

test("a cold wallet's past is read, and a spend while the tower was off rings", async () => {
  const { chain, owner, until, stop, start, settle } = await onElectrum();
  const savings = chain.pay(COLD.script, 50_000n, 7000n);
  chain.mine([savings]);
  chain.mineEmpty(200);
  await settle();
  await owner.post("wallets", { address: COLD.address, cold: true });
  const balance = async () =>
    (await owner.get(`wallets/${COLD.address}/summary`)).balance.confirmed;
  await until(async () => (await balance()) === "57000");
  await settle();
  await stop();
  const theft = buildTransaction(
    [outpoint(savings.txid, 0)],
    [{ script: THIEF.script, sats: 49_000n }],
  );
  chain.mine([theft]);
  chain.mineEmpty(200);
  await start();
  await until(async () => (await balance()) === "7000");
  const { alerts } = await owner.get(`wallets/${COLD.address}/alerts`);
  expect(JSON.stringify(alerts)).toMatch(
    new RegExp(`${theft.txid}.*cold_spend|cold_spend.*${theft.txid}`),
  );
});

test("a sharded vault is pushed to cold, and seen there though that was mined during a restart", async () => {
  const { chain, owner, until, settle, stop, start } = await onElectrum();
  const vault = await practiceVault(chain);
  const { id } = await owner.post("trees", vault.file());
  await settle();
  chain.broadcast(vault.tx("vault-1/split"));
  await until(() => chain.mempool.has(vault.tx("split-1/sweep").txid));
  await settle();
  await stop();
  chain.mine();
  await start();
  await until(async () => (await owner.get(`trees/${id}`)).status === "secured");
});

test("the co-signer builds, signs, sends and settles a payment", async () => {
  const open = (options) => guardedTower([1_000_000n], options);
  const { chain, wallet, until } = await onElectrum({ open });
  const spend = await wallet.pay(to(300_000));
  await until(() => chain.mempool.has(spend.txHash));
  chain.mine();
  expect((await wallet.reaches(spend, "confirmed")).height).toBe(chain.height);
});

test("an onion name goes to the proxy, and without one nowhere", async () => {
  const { url, asked } = await startSocksProxy();
  const specOf = ({ port }) => `regtest=electrum:tcp://belfry.onion:${port}`;
  const { stop, start, until, status } = await onElectrum({ specOf, proxy: new URL(url) });
  expect(new Set(asked)).toEqual(new Set(["belfry.onion"]));
  await stop();
  await start({ proxy: undefined });
  await until(async () => (await status()).sources[0]?.error?.includes("Give --proxy"));
});

test.each([
  ["http://host:50001", /ssl:\/\/host:50002 or tcp/],
  ["ssl://host", /ssl:\/\/host:50002 or tcp/],
  ["ssl://host:50002?fingerprint=abc", /SHA-256/],
  [`tcp://host:50001?fingerprint=${"ab".repeat(32)}`, /ssl:\/\/ server/],
  ["ssl://host:50002?budget=5", /not "budget"/],
])("electrum:%s is refused by its fault", (address, fault) => {
  expect(() => parseSourceSpec(`bitcoin=electrum:${address}`)).toThrow(fault);
});
