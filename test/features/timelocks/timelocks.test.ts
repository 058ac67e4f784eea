import { expect, test } from "vitest";
import { buildTransaction } from "../../../src/demo/transactions.ts";
import { outpoint, parseTransaction } from "../../../src/lib/bitcoin/transaction.ts";
import { HOUR, MINUTE } from "../../../src/lib/clock.ts";
import { inspect, openPage, testWithChromium } from "../../../testkit/browser.ts";
import { ElectrumServer } from "../../../testkit/electrum-server.js";
import { answering, started } from "../../../testkit/stage.ts";
import { addressAt, liana, lockTower } from "../../../testkit/timelocks.ts";
import { THIEF } from "../../../testkit/wallets.js";

const TEN = liana("older(10)");
const SIGNATURE = Buffer.alloc(71, 0x30);

async function tower(options = {}) {
  const world = await lockTower(options);
  const { chain, clock, owner } = world;
  async function rest() {
    await world.settle();
    const end = clock.now() + 12_000;
    await world.until(() => clock.now() > end, 1000);
    await world.settle();
  }
  return Object.assign(world, {
    rest,
    async mine(count) {
      chain.mineEmpty(count);
      await rest();
    },
    fund(template, count = 1) {
      const gift = chain.pay(addressAt(template).script, ...Array(count).fill(100_000n));
      chain.mine([gift]);
      return gift;
    },
    async check({ id }) {
      const { checks } = await owner.get("protection");
      return checks.find(({ about, reason }) => about === `wallet:${id}` && /ecovery/.test(reason));
    },
  });
}

/** The practice chain checks no signature. */
function spendOf(gift, vout, by) {
  const { witnessScript, keys } = addressAt(TEN);
  const items = by === "primary" ? [SIGNATURE] : [SIGNATURE, keys[1].pubkey, Buffer.alloc(0)];
  const witness = by === "nonsense" ? [SIGNATURE] : [...items, Buffer.from(witnessScript)];
  const outputs = [{ script: THIEF.script, sats: 90_000n }];
  const { raw, spends } = buildTransaction([outpoint(gift.txid, vout)], outputs, { witness });
  raw.writeUInt32LE(10, raw.indexOf("fdffffff", 43, "hex"));
  return { raw, spends, txid: parseTransaction(raw).txid };
}

test("200 coins get one message for each stage, across restarts and reorgs", async () => {
  const world = await tower();
  const { chain, watch, fund, mine, rest, check } = world;
  const wallet = await watch(TEN, { label: "Heirs" });
  fund(TEN, 200);
  const opensAtHeight = chain.height + 10;
  await mine(3);
  expect(wallet.stages()).toEqual([]);
  expect(await check(wallet)).toMatchObject({
    state: "ok",
    reason: expect.stringContaining("in 6 blocks"),
  });
  const { paths, coins, nextCursor } = await wallet.get("timelocks?limit=150");
  expect(paths).toMatchObject([
    { kind: "primary", timelock: null, signatures: 1 },
    { number: 1, timelock: "older(10)", condition: "once a coin has 10 confirmations" },
  ]);
  expect(coins[0].openings).toMatchObject([{ stage: "closed", opensAtHeight, blocksLeft: 6 }]);
  expect((await wallet.get(`timelocks?cursor=${nextCursor}`)).count).toBe(50);

  await mine(1);
  expect(wallet.heard()).toMatchObject([
    { data: { paths: [{ coins: 200, valueSats: "20000000", blocksLeft: 5 }] } },
  ]);
  expect((await check(wallet)).state).toBe("warning");
  await world.stop();
  chain.mineEmpty(3);
  await world.start();
  await rest();
  expect(wallet.stages()).toEqual(["approaching", "near"]);
  await mine(2);
  expect((await check(wallet)).state).toBe("failed");

  // The coins are mined again, later, and go through the stages a second time.
  const { transactions } = chain.blocks[opensAtHeight - 10];
  chain.reorg({ depth: 10, length: 11 });
  await rest();
  chain.mine(transactions.slice(1));
  await mine(5);
  expect((await wallet.get("timelocks")).warning.stage).toBe("approaching");
  await world.stop();
  await world.start();
  await mine(5);
  expect(wallet.stages()).toEqual(["approaching", "near", "open"]);
});

test("coins of successive blocks are told together, and none is left out", async () => {
  const { watch, fund, mine, rest } = await tower();
  const template = liana("older(50)");
  const wallet = await watch(template);
  for (let n = 0; n < 8; n++) fund(template);
  await mine(17);
  for (let n = 0; n < 5; n++) await mine(2);
  await rest();
  expect(wallet.heard().map(({ data }) => data.paths[0].coins)).toEqual([1, 7]);
});

test("a wallet that is added with old coins gets one message, and again if added anew", async () => {
  const { watch, fund, mine, rest, owner, tower: running, pass } = await tower();
  fund(TEN, 2);
  await mine(3);
  fund(TEN, 3);
  await mine(7);
  const wallet = await watch(TEN);
  await rest();
  expect(wallet.heard()).toMatchObject([
    {
      type: "wallet.recovery_open",
      data: {
        paths: [
          { stage: "open", coins: 2 },
          { stage: "near", coins: 3 },
        ],
      },
    },
  ]);
  await owner.ok("DELETE", `wallets/${wallet.id}`);
  await pass(HOUR);
  expect(await running.store.db.selectFrom("timelock_warnings").selectAll().execute()).toEqual([]);
  await watch(TEN);
  await rest();
  expect(wallet.stages()).toEqual(["open", "open"]);
});

test("a relative lock has not started in the mempool, and a plain wallet has no paths", async () => {
  const { chain, watch, rest, check } = await tower();
  const [wallet, plain] = [await watch(TEN), await watch("wpkh(@A)")];
  chain.broadcast(chain.pay(addressAt(TEN).script, 100_000n));
  await rest();
  expect((await wallet.get("timelocks")).coins[0].openings).toMatchObject([
    { stage: "closed", opensAtHeight: null, expectedAt: null },
  ]);
  expect(await plain.get("timelocks")).toMatchObject({ paths: [], coins: [], warning: null });
  expect(await check(plain)).toBeUndefined();
});

const IN_TIME = liana(`older(${(1 << 22) + 75})`);

test("a lock in time is an estimate, and says so, until a source gives headers", async () => {
  const { chain, esplora, watch, fund, mine, rest } = await tower();
  const wallet = await watch(IN_TIME);
  await mine(20);
  fund(IN_TIME);
  const opening = async () => (await wallet.get("timelocks")).coins[0].openings[0];
  esplora.intercept = answering(/\/header$/, 404);
  await mine(1);
  expect((await opening()).isEstimate).toBe(true);
  esplora.intercept = undefined;
  await rest();
  // The practice chain's blocks are ten minutes apart, and 75 units are 64 of those.
  expect(await opening()).toMatchObject({
    isEstimate: false,
    opensAtMedianTime: 1_700_000_000_000 + (chain.height - 7 + 64) * 10 * MINUTE,
  });
});

test("an Electrum server gives old coins' times, and the witness", async () => {
  async function sources({ chain }) {
    return [(await started(new ElectrumServer({ chain }))).source];
  }
  function before({ chain }) {
    chain.mine([chain.pay(addressAt(IN_TIME).script, 100_000n)]);
    chain.mineEmpty(62);
  }
  const { chain, watch, fund, mine, rest } = await tower({ sources, before, polled: false });
  const [timed, cold] = [await watch(IN_TIME), await watch(TEN, { cold: true })];
  await rest();
  expect((await timed.get("timelocks")).coins[0].openings).toMatchObject([
    { stage: "near", isEstimate: false },
  ]);
  const theft = spendOf(fund(TEN), 0, "recovery");
  await mine(10);
  expect(timed.stages()).toEqual(["near", "open"]);
  chain.mine([theft]);
  expect((await cold.hears("alert", theft.txid)).data.details.signedPath).toBe("recovery");
});

test("an alert claims no path that its witness does not show, and is amended once one does", async () => {
  const { chain, watch, fund, mine, rest } = await tower();
  const wallet = await watch(TEN, { cold: true });
  const gift = fund(TEN);
  await mine(10);
  const [unread, read] = [spendOf(gift, 0, "nonsense"), spendOf(gift, 0, "recovery")];
  chain.broadcast(unread);
  expect((await wallet.hears("alert", read.txid)).data.details).toMatchObject({
    signedPath: "unknown",
    howSigned: "It is not known whether the primary or a recovery path signed it.",
  });
  chain.mine([read]);
  await wallet.hears("recovery_spent", read.txid);
  await rest();
  expect((await wallet.get("alerts")).alerts).toMatchObject([
    { open: true, details: { signedPath: "recovery", timelock: "older(10)" } },
  ]);
  expect(wallet.heard("alert")).toHaveLength(1);
});

testWithChromium("the wallet's page shows each coin's paths, and who signed", async () => {
  const { chain, url, owner, watch, fund, mine, rest } = await tower();
  const wallet = await watch(TEN, { label: "Heirs" });
  const gift = fund(TEN, 3);
  await mine(5);
  fund(TEN);
  await mine(5);
  chain.mine([spendOf(gift, 0, "primary"), spendOf(gift, 1, "recovery")]);
  chain.broadcast(chain.pay(addressAt(TEN).script, 250_000n));
  await rest();
  expect(wallet.heard("recovery_spent")).toHaveLength(1);
  const page = await openPage();
  await page.goto(`${url}/#session=${owner.token}`);
  await page.visit("Wallets");
  await page.shows("Recovery path open");
  await page.getByRole("link", { name: "Heirs" }).click();
  for (const text of [
    "Recovery path 1, older(10), is open for 1 coin (0.001 BTC).",
    "Opens in 3 blocks",
    "Its timelock starts when it confirms",
    "Signed by recovery path 1",
    "Signed by the primary path",
    "Fee 0.0001 BTC",
  ])
    await page.shows(text);
  await inspect(page, "timelocks");
  await page.setViewportSize({ width: 390, height: 800 });
  await inspect(page, "timelocks-phone");
  expect(page.faults).toEqual([]);
});
