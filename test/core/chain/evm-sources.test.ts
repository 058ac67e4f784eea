import { expect } from "vitest";
import {
  ALICE,
  BOB,
  ETH,
  startAnvil,
  testWithAnvil,
  towerOnAnvil,
} from "../../../testkit/anvil.ts";
import { claim } from "../../../testkit/api.ts";
import { TestClock } from "../../../testkit/clock.ts";
import { Provider, RecordedChain, recordedBlock } from "../../../testkit/evm-servers.js";
import { DATA, testWithData } from "../../../testkit/needs.ts";
import { programStage, runToEnd } from "../../../testkit/program.ts";
import { started } from "../../../testkit/stage.ts";
import { startTower } from "../../../testkit/tower.ts";

async function behindProvider() {
  let provider;
  const world = await towerOnAnvil({
    async sources(anvil) {
      provider = await started(new Provider(anvil.url));
      return [`base=evm:${provider.url}`];
    },
  });
  const token = await world.anvil.token(BOB);
  await world.synced();
  await world.owner.post("wallets", { address: ALICE });
  return Object.assign(world, { provider, token });
}

const receipts = (change) => async (call, real) =>
  call.method === "eth_getBlockReceipts" ? { result: change((await real()).result) } : undefined;
const blocks = (change) => async (call, real) =>
  call.params[1] === true ? { result: change((await real()).result) } : undefined;

const LAGS = {
  "null receipts": receipts(() => null),
  "no receipts": receipts(() => []),
  "receipts without their logs": receipts((all) => all.map((one) => ({ ...one, logs: [] }))),
  "a null block": blocks(() => null),
  "a block without its transactions": blocks((block) => ({ ...block, transactions: [] })),
};

for (const [what, meddle] of Object.entries(LAGS)) {
  testWithAnvil(`${what} from a lagging node is never an empty block`, async () => {
    const world = await behindProvider();
    const { provider, token, anvil, owner } = world;
    provider.meddle = meddle;
    const hash = await token.call(BOB, "transfer", ALICE, 5n);
    await anvil.mine();
    await world.until(async () =>
      (await owner.get("health")).problems.some((problem) =>
        /No source can give base blocks/.test(problem),
      ),
    );
    provider.meddle = undefined;
    await world.until(async () => (await world.transactionsOf(ALICE))[0]?.hash === hash);
    await world.until(async () => (await owner.get("health")).status === "ok");
  });
}

testWithAnvil(
  "a node without eth_getBlockReceipts works, and is not asked for it again",
  async () => {
    const { provider, token, transactionsOf } = await behindProvider();
    provider.calls.length = 0;
    provider.meddle = ({ method }) =>
      method === "eth_getBlockReceipts"
        ? { error: { code: -32601, message: "the method does not exist" } }
        : undefined;
    for (const value of [1n, 2n]) {
      const hash = await token.call(BOB, "transfer", ALICE, value);
      expect((await transactionsOf(ALICE))[0]).toMatchObject({
        hash,
        decodedData: { value: String(value) },
      });
    }
    expect(provider.calls.filter(({ method }) => method === "eth_getBlockReceipts")).toHaveLength(
      1,
    );
  },
);

const THROTTLED = { status: 200, error: { code: -32016, message: "over rate limit" } };

const LIMITS = {
  "batches of 3 at most": () => (calls) =>
    calls.length > 3 && { status: 413, error: { code: -32600, message: "batch too large" } },
  "no batches": () => (calls) =>
    calls.length > 1 && { status: 200, error: { code: -32600, message: "not supported" } },
  "throttling under HTTP 200": () => {
    let requests = 0;
    return () => ++requests % 25 === 0 && THROTTLED;
  },
};

for (const [what, limit] of Object.entries(LIMITS)) {
  testWithAnvil(`catches up after downtime with a provider that has ${what}`, async () => {
    const world = await behindProvider();
    const { anvil, provider, token } = world;
    await world.stop();
    const hashes = [];
    for (let n = 1n; n <= 6n; n++) {
      hashes.unshift(await token.call(BOB, "transfer", ALICE, n));
      await anvil.mine(24);
    }
    provider.refuse = limit();
    await world.start();
    await world.until(async () => (await world.owner.get("health")).status === "ok");
    const history = await world.clock.during(world.transactionsOf(ALICE));
    expect(history.map(({ hash, state }) => [hash, state])).toEqual(
      hashes.map((hash) => [hash, "confirmed"]),
    );
    expect((await world.status()).gaps).toEqual([]);
  });
}

const ASKS_FOR_TEN_MINUTES = { ...THROTTLED, status: 429, headers: { "retry-after": "600" } };

async function throttle({ provider, until, status }, refusal) {
  provider.refuse = () => refusal;
  await until(async () => (await status()).sources[0].error?.includes("throttling"));
}

testWithAnvil("history is read while its provider throttles, only without symbols", async () => {
  const world = await behindProvider();
  const hash = await world.token.call(BOB, "transfer", ALICE, 5n);
  await world.synced();
  await throttle(world, THROTTLED);
  const [entry] = await world.clock.during(world.transactionsOf(ALICE));
  expect(entry).toMatchObject({ hash, decodedData: { value: "5" } });
  expect(entry.decodedData.tokenSymbol).toBeUndefined();
});

testWithAnvil("a request does not sit out a provider's long pause, and says why", async () => {
  const world = await behindProvider();
  await throttle(world, ASKS_FOR_TEN_MINUTES);
  expect(await world.owner.call("GET", `wallets/${ALICE}/balances`)).toMatchObject({
    status: 503,
    body: { error: expect.stringContaining("it is throttling us") },
  });
});

testWithAnvil("a request goes to the next source while the first has us pause", async () => {
  let provider;
  const world = await towerOnAnvil({
    async sources(anvil) {
      provider = await started(new Provider(anvil.url));
      return [`base=evm:${provider.url}`, anvil.source];
    },
  });
  await world.owner.post("wallets", { address: ALICE });
  await throttle({ ...world, provider }, ASKS_FOR_TEN_MINUTES);
  const { balances } = await world.owner.get(`wallets/${ALICE}/balances`);
  expect(balances).toMatchObject([{ total: String(1000n * ETH) }]);
});

testWithAnvil(
  "a frozen source hides nothing, and one on another chain is refused by name",
  async () => {
    const world = await towerOnAnvil({
      async sources(anvil) {
        const frozen = await started(new Provider(anvil.url));
        const latest = await anvil.rpc("eth_getBlockByNumber", "latest", false);
        frozen.meddle = ({ params }) => (params[0] === "latest" ? { result: latest } : undefined);
        const other = await startAnvil(anvil.clock, 10);
        return [frozen.url, other.url, anvil.url].map((url) => `base=evm:${url}`);
      },
    });
    await world.owner.post("wallets", { address: ALICE });
    const hash = await world.anvil.pay(BOB, ALICE, ETH);
    expect(await world.transactionsOf(ALICE)).toMatchObject([
      { hash, chainId: 8453, network: "base" },
    ]);
    await world.until(async () =>
      (await world.status()).sources[1].error?.includes("it is on optimism, not base"),
    );
  },
);

testWithAnvil(
  "an address is watched on every chain, each with the id that its node gives",
  async () => {
    let other;
    const world = await towerOnAnvil({
      async sources(anvil) {
        other = await startAnvil(anvil.clock, 777);
        return [anvil.source, `my-rollup=evm:${other.url}`];
      },
    });
    await world.until(async () => (await world.owner.get("health")).status === "ok");
    await world.owner.post("wallets", { address: ALICE });
    await world.anvil.pay(BOB, ALICE, 1n);
    await other.pay(BOB, ALICE, 2n);
    await world.until(async () => (await world.transactionsOf(ALICE)).length === 2);
    const seen = (await world.transactionsOf(ALICE)).map(({ network, chainId, valueWei }) => [
      network,
      chainId,
      valueWei,
    ]);
    expect(seen.sort()).toEqual([
      ["base", 8453, "1"],
      ["my-rollup", 777, "2"],
    ]);
  },
);

testWithAnvil("the doctor names an EVM source's chain, and what it lacks", async () => {
  const [{ base }, anvil] = [await programStage(), await startAnvil()];
  await anvil.pay(ALICE, BOB, 1n);
  const provider = await started(new Provider(anvil.url));
  provider.meddle = ({ method }) =>
    method === "eth_getBlockReceipts" ? { error: { code: -32601, message: "no" } } : undefined;
  const sound = await runToEnd(["doctor", ...base, "--source", `base=evm:${provider.url}`]);
  expect([sound.code, sound.stdout]).toEqual([
    0,
    expect.stringMatching(
      /chain id is 8453.*lacks eth_getBlockReceipts.*gives traces.*a day takes up to [\d,]+ calls/s,
    ),
  ]);
  const wrong = await runToEnd(["doctor", ...base, "--source", `ethereum=evm:${anvil.url}`]);
  expect([wrong.code, wrong.stdout]).toEqual([
    1,
    expect.stringContaining("it is on base, not ethereum"),
  ]);
});

const TRANSFER = "0xddf252ad1be2c89b69c2b068fc378daa952ba7f163c4a11628f55a4df523b3ef";
const SWAPS = [
  "0xd78ad95fa46c994b6551d0da85fc275fe613ce37657fb8d5e3d130840159d822",
  "0xc42079f94a6350d7e6235f29174924f928cc2ac818eb64fed8004e115fbcca67",
];
const ROUTERS = [
  "0x7a250d5630b4cf539739df2c5dacb4c659f2488d",
  "0xe592427a0aece92de3edee1f18e0157c05861564",
  "0x68b3465833fb72a70ecdf485e0e4c7bd8665fc45",
  "0xef1c6e67703c7bd7107eed8303fbe6ec2554bf6b",
];

// The counts are those of the data's README.
const REAL = [
  ["ethereum-17053184", 1, { tokens: 74, failed: [17, 90, 113, 117] }],
  ["optimism-154497277", 10, { tokens: 47, failed: [33, 35] }],
  ["base-goerli-1041847", 84531, { tokens: 0, failed: [] }],
];

for (const [name, chainId, expected] of REAL) {
  testWithData(`reads the real block ${name}, with every party to it watched`, async () => {
    const recorded = recordedBlock(DATA, name);
    const { block, receipts } = recorded;
    const chain = await started(new RecordedChain(chainId, recorded));
    const clock = new TestClock(Number(block.timestamp) * 1000);
    const world = await startTower({
      clock,
      sources: () => [`real=evm:${chain.url}`],
      settled: false,
    });
    const owner = await claim(world);
    await world.until(
      async () => (await world.status()).scannedHeight === Number(block.number) - 1,
    );
    const logged = receipts
      .flatMap(({ logs }) => logs)
      .filter(({ topics }) => topics[0] === TRANSFER);
    const movers = logged.flatMap(({ topics }) =>
      topics.slice(1, 3).map((topic) => `0x${topic.slice(26)}`),
    );
    const parties = [...new Set([...block.transactions.map(({ from }) => from), ...movers])];
    await owner.post("wallets/import", Buffer.from(parties.join("\n")));
    chain.mine();
    await world.until(async () => (await world.status()).scannedHeight === Number(block.number));

    const histories = new Map();
    for (const party of parties)
      histories.set(party, (await owner.get(`wallets/${party}/transactions`)).transactions);
    const sent = block.transactions.map(({ from, hash }) =>
      histories.get(from).find((one) => one.hash === hash),
    );
    expect(sent).toMatchObject(
      block.transactions.map(({ from, value }, n) => ({
        fromAddress: from,
        valueWei: String(BigInt(value)),
        gasUsed: Number(receipts[n].gasUsed),
        chainId,
      })),
    );
    expect(sent.flatMap(({ status }, n) => (status === 0 ? n : []))).toEqual(expected.failed);
    const outflows = [...histories].flatMap(([party, all]) =>
      all.flatMap(({ tokenTransfers }) => tokenTransfers.filter(({ from }) => from === party)),
    );
    expect(outflows).toHaveLength(expected.tokens);

    let swaps = 0;
    for (const [n, { txType, decodedData, status }] of sent.entries()) {
      const { to, input } = block.transactions[n];
      const { logs } = receipts[n];
      const swapped = logs.some(({ topics }) => SWAPS.includes(topics[0]));
      if (input === "0x") expect(txType).toBe("eth_transfer");
      if (input.startsWith("0xa9059cbb")) {
        const value = String(BigInt(`0x${input.slice(74, 138)}`));
        expect(decodedData).toMatchObject({
          tokenAddress: to,
          to: `0x${input.slice(34, 74)}`,
          value,
        });
      }
      if (ROUTERS.includes(to) && swapped) expect(txType, `transaction ${n}`).toBe("uniswap_swap");
      if (txType !== "uniswap_swap" || status === 0) continue;
      swaps++;
      expect(logs.map(({ address }) => address)).toEqual(
        expect.arrayContaining([decodedData.inputToken, decodedData.outputToken]),
      );
      expect(BigInt(decodedData.amountIn) * BigInt(decodedData.amountOut)).toBeGreaterThan(0n);
    }
    if (chainId === 1) expect(swaps).toBeGreaterThanOrEqual(10);
  });
}
