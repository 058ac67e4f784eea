import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { outweighs } from "../../../src/core/chain/follow/choice.ts";
import { PracticeChain, PracticeEsplora } from "../../../src/demo/index.ts";
import { parseHeader } from "../../../src/lib/bitcoin/block.ts";
import { NETWORKS, REGTEST_GENESIS } from "../../../src/lib/bitcoin/networks.ts";
import { DATA, testWithData } from "../../../testkit/needs.ts";
import { answering, started } from "../../../testkit/stage.ts";
import { startTower } from "../../../testkit/tower.ts";

/** An honest source on `chain`, and before it one on `other`, which starts out the same. */
async function twoSources({ before = undefined } = {}) {
  const chain = new PracticeChain({ height: 30 });
  const other = chain.fork("other");
  const second = await started(new PracticeEsplora(other));
  const sources = ({ esplora }) => [
    `regtest=esplora:${second.url}`,
    `regtest=esplora:${esplora.url}`,
  ];
  const world = await startTower({
    chain,
    sources,
    before: (stage) => before?.(stage, other),
    settled: false,
  });
  const vault = await world.phone.watch(chain.newVault());
  const rest = async () => {
    await world.polls(4, second);
    await world.polls(4);
  };
  if (!before) await world.settle();
  const reorgs = () => world.logs.filter((line) => line.includes("reorganised"));
  return Object.assign(world, { other, second, vault, rest, reorgs });
}

test.each(["mempool", "blocks", "past"])(
  "a spend in only one source's %s rings once",
  async (where) => {
    const { chain, other, phone, vault, rest } = await twoSources();
    const old = chain.newVault();
    const { trigger } = where === "past" ? old : vault;
    if (where === "mempool") other.broadcast(trigger);
    else other.mine([trigger]);
    chain.mineEmpty(2);
    await rest();
    await phone.watch(old);
    expect((await phone.nextPush()).data.txid).toBe(trigger.txid);
    chain.mine([trigger]);
    await rest();
    expect(phone.pushes).toHaveLength(1);
  },
);

const MISBEHAVIOURS = {
  "is frozen": () => {},
  "has fallen back": ({ other }) => other.reorg({ depth: 12, length: 0 }),
  "is on a longer fork": ({ other }) => other.mineEmpty(20),
  "is on a chain of its own": ({ second }) => {
    second.chain = new PracticeChain({ seed: "alien", height: 60 });
  },
  "claims a height that it lacks": ({ other, second }) => {
    other.mineEmpty(1);
    second.intercept = answering(/tip\/height/, 200, "900000");
  },
  "hangs on every block": ({ chain, second }) => {
    second.chain = chain;
    second.intercept = ({ url }) => url.endsWith("/raw");
  },
  "withholds every block": ({ chain, second }) => {
    second.chain = chain;
    second.intercept = answering(/raw$/, 404);
  },
};

test.each(Object.keys(MISBEHAVIOURS))(
  "a source that %s hides no block and ends no alert",
  async (name) => {
    const world = await twoSources();
    const { chain, phone, vault, polls } = world;
    MISBEHAVIOURS[name](world);
    await polls(8);
    chain.mine([vault.trigger]);
    const { data } = await phone.nextPush();
    for (let n = 0; n < 4; n++) {
      chain.mineEmpty(1);
      await polls();
    }
    expect(await phone.notifications()).toEqual([data]);
    expect(phone.pushes).toHaveLength(1);
  },
);

test("a source that answers first, from a false height, does not blind the honest one", async () => {
  const { chain, phone, vault, esplora, until, status, rest } = await twoSources({
    before({ esplora }, other) {
      other.mineEmpty(300);
      return esplora.stop();
    },
  });
  await until(async () => (await status()).scannedHeight === 330);
  await esplora.start();
  await rest();
  chain.mine([vault.trigger]);
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
});

test("a lagging or forked source never pulls the cursor back, not even after a restart", async () => {
  const { chain, other, esplora, rest, status, stop, start, polls, second, reorgs } =
    await twoSources();
  chain.mineEmpty(5);
  await rest();
  other.mineEmpty(3);
  await rest();
  expect((await status()).sources.map(({ state }) => state)).toEqual(["forked", "ok"]);
  await stop();
  await esplora.stop();
  await start();
  await polls(4, second);
  expect([(await status()).scannedHeight, reorgs()]).toEqual([35, []]);
});

test("a source that flips between forks moves the cursor once, not at every flip", async () => {
  const { chain, other, second, rest, reorgs, settle } = await twoSources();
  const forks = [other, chain.fork("third"), chain];
  chain.mineEmpty(1);
  await rest();
  for (const fork of forks.slice(0, 2)) fork.mineEmpty(4);
  for (let flip = 0; flip < 9; flip++) {
    second.chain = forks[flip % 3];
    await rest();
  }
  await settle();
  expect(reorgs()).toHaveLength(2);
});

test("a spend that one source still holds has not gone, whatever a longer fork says", async () => {
  const { chain, other, phone, vault, rest } = await twoSources();
  chain.broadcast(vault.trigger);
  await phone.nextPush();
  await phone.acknowledge(vault);
  for (let n = 0; n < 5; n++) {
    other.mineEmpty(1);
    await rest();
  }
  chain.mine();
  await rest();
  expect(phone.pushes).toHaveLength(1);
});

test("a frozen source's mempool stops counting, so a second attempt rings again", async () => {
  const { chain, other, phone, vault, rest, clock, stop, start } = await twoSources();
  for (const one of [chain, other]) one.broadcast(vault.trigger);
  await phone.nextPush();
  await phone.acknowledge(vault);
  chain.evict(vault.trigger);
  for (let n = 0; n < 8; n++) {
    chain.mineEmpty(1);
    await rest();
    clock.advance(600_000);
  }
  await stop();
  await start();
  await rest();
  expect(phone.pushes).toHaveLength(1);
  chain.broadcast(vault.trigger);
  expect((await phone.nextPush()).data.attemptCount).toBe(1);
});

test.each(["the tip", "an ancient block"])(
  "a false report of a spend in %s does not silence the real one",
  async (where) => {
    const { chain, phone, second, rest } = await twoSources();
    const vault = chain.newVault();
    const block = where === "the tip" ? [chain.tip.hash, 999_999_999] : ["cd".repeat(32), 2];
    const status = { confirmed: true, block_hash: block[0], block_height: block[1] };
    second.intercept = answering(
      /outspend/,
      200,
      JSON.stringify({ spent: true, txid: vault.trigger.txid, status }),
    );
    await phone.watch(vault);
    await phone.nextPush();
    await phone.acknowledge(vault);
    await rest();
    chain.broadcast(vault.trigger);
    await phone.nextPush();
    expect(await phone.notifications()).toHaveLength(1);
  },
);

test("a lagging source is asked again for the past once it has caught up", async () => {
  const { chain, phone, second, esplora, settle, polls } = await twoSources();
  const vault = chain.newVault();
  chain.mine([vault.trigger]);
  await settle();
  await esplora.stop();
  await phone.watch(vault);
  await polls(6, second);
  expect(phone.pushes).toEqual([]);
  second.chain = chain;
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
});

test("a mempool list that has been failing for blocks does not hide a second attempt", async () => {
  const { chain, phone, vault, second, rest } = await twoSources();
  second.chain = chain;
  chain.broadcast(vault.trigger);
  await phone.nextPush();
  await rest();
  await phone.acknowledge(vault);
  second.intercept = answering(/mempool/, 500);
  chain.evict(vault.trigger);
  chain.mineEmpty(4);
  await rest();
  chain.broadcast(vault.trigger);
  expect((await phone.nextPush()).data.attemptCount).toBe(1);
});

test("two sources that both show a theft during a catch-up ring once", async () => {
  const { chain, phone, vault, second, stop, start, settle, rest } = await twoSources();
  await rest();
  await stop();
  second.chain = chain;
  chain.mineEmpty(50);
  chain.mine([vault.trigger]);
  await start();
  await settle();
  expect(phone.pushes).toHaveLength(1);
});

test("a new tower begins at the highest tip, not at the first that it hears of", async () => {
  const { chain, esplora, until, status } = await twoSources({
    before({ chain }) {
      chain.mineEmpty(500);
    },
  });
  await until(async () => (await status()).scannedHeight === chain.height, 20);
  expect(esplora.requests.filter((path) => path.endsWith("/raw"))).toHaveLength(6);
});

test("chains that share no block we have are compared by difficulty before height", () => {
  const tip = (origin, height, bits) => ({ origin, height, bits, work: BigInt(height) });
  const [real, cheap] = [tip("a", 100, 0x17010000), tip("b", 9000, 0x1d00ffff)];
  expect([
    outweighs(NETWORKS.bitcoin, cheap, real),
    outweighs(NETWORKS.bitcoin, real, cheap),
  ]).toEqual([false, true]);
  const lagging = { ...tip("c", 90, 0x17010000), work: 10n ** 30n };
  for (const network of [NETWORKS.bitcoin, NETWORKS.testnet])
    expect(outweighs(network, lagging, real)).toBe(false);
});

test("a block that nobody can give is a gap, and is scanned once it can be had", async () => {
  const { chain, phone, esplora, settle, status, logged } = await startTower();
  const vault = await phone.watch(chain.newVault());
  await settle();
  const { hash } = chain.mine([vault.trigger]);
  esplora.intercept = answering(new RegExp(`${hash}/raw`), 500);
  chain.mineEmpty(2);
  await logged(/Gap in the regtest chain: no source can give blocks 11,/);
  await settle();
  expect([(await status()).gaps, phone.pushes]).toEqual([[{ from: 11, to: 11 }], []]);
  esplora.intercept = undefined;
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
  expect((await status()).gaps).toEqual([]);
});

test.each([
  ["bitcoin", NETWORKS.testnet.consensus.genesis, "testnet"],
  ["signet", NETWORKS.testnet4.consensus.genesis, "testnet4"],
  ["testnet", REGTEST_GENESIS, "regtest"],
  ["tape", NETWORKS.bitcoin.consensus.genesis, "bitcoin"],
])(
  "a source for %s that is on another network is refused by name",
  async (network, genesis, actual) => {
    const { esplora, logged } = await startTower({
      before: ({ esplora }) =>
        Object.assign(esplora, { intercept: answering(/height\/0$/, 200, genesis) }),
      sources: ({ esplora }) => [`${network}=esplora:${esplora.url}`],
      settled: false,
    });
    await logged(
      new RegExp(`Cannot see the ${network} chain .*it is on ${actual}, not ${network}`),
    );
    expect(new Set(esplora.requests)).toEqual(new Set(["/block-height/0"]));
  },
);

const posingAsBitcoin = (before) =>
  startTower({
    before(stage) {
      stage.esplora.intercept = answering(/height\/0$/, 200, NETWORKS.bitcoin.consensus.genesis);
      before(stage);
    },
    sources: ({ esplora }) => [`bitcoin=esplora:${esplora.url}`],
    settled: false,
  });

test("blocks without proof of work are refused on a real network", async () => {
  const { logged, status } = await posingAsBitcoin(() => {});
  await logged(/lacks proof of work/);
  expect((await status()).scannedHeight).toBeNull();
});

testWithData("a real block is accepted as bitcoin's, but not as its tip for ever", async () => {
  const raw = readFileSync(`${DATA}/blocks/mainnet-702861.bin`);
  const block = { hash: parseHeader(raw).hash, raw, transactions: [] };
  const { logged, clock, logs, stop, start } = await posingAsBitcoin(({ chain }) =>
    chain.adopt([chain.tip, block]),
  );
  expect(await logged(/Watching bitcoin/)).toContain("block 1");
  clock.advance(3 * 3_600_000);
  await logged(/Cannot see the bitcoin chain .*without a new block for far too long/);
  await stop();
  logs.length = 0;
  await start();
  await logged(/Cannot see the bitcoin chain .*without a new block for far too long/);
});
