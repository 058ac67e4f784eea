// ETH and tokens that leave a cold wallet in a transaction that it did not sign.
import { pad, toHex } from "viem";
import { privateKeyToAccount } from "viem/accounts";
import { describe, expect } from "vitest";
import { MINUTE, SECOND } from "../../../src/lib/clock.ts";
import {
  ALICE,
  account,
  BOB,
  CAROL,
  DEPLOYER,
  ETH,
  testWithAnvil,
} from "../../../testkit/anvil.ts";
import {
  CODE,
  carry,
  order,
  TRACING,
  TRANSFER,
  towerBehindProvider,
} from "../../../testkit/evm-contracts.ts";

const [WALLET, OTHER, THIEF] = ["e1", "e2", "e3"].map(account);

async function guarding(meddle, code = CODE.pays, query = "") {
  const world = await towerBehindProvider(meddle, query);
  await world.place(WALLET, code, 9n * ETH);
  await world.owner.post("wallets", { address: WALLET, cold: true });
  await world.compared();
  const drain = (value, to = WALLET) =>
    world.anvil.send({ from: BOB, to, data: order(THIEF, value) });
  const rings = (count = 1, wallet = WALLET) =>
    world.until(async () => {
      const alerts = await world.alertsOf(wallet);
      return alerts.length >= count && alerts;
    });
  const detection = async () => (await world.owner.get(`wallets/${WALLET}`)).detection[0];
  return Object.assign(world, { drain, rings, detection });
}

const coldSpend = (wei, more = {}) => ({
  anomalyType: "cold_spend",
  severity: "critical",
  open: true,
  details: { valueWei: String(wei), signedByWallet: false, ...more },
});

describe.each(Object.entries(TRACING))("with traces from %s", (name, meddle) => {
  const isTraced = name !== "none";

  testWithAnvil("a contract wallet rings, however its code pays", async () => {
    const { anvil, drain, rings, place, hook, detection, transactionsOf, synced } =
      await guarding(meddle);
    await place(OTHER, CODE.pays);
    const ways = [CODE.pays, CODE.delegates(OTHER), CODE.creates, CODE.selfDestructs];
    const expected = [];
    for (const code of ways) {
      await anvil.rpc("anvil_setCode", WALLET, code);
      const hash = await drain(ETH);
      const { blockHash, blockNumber } = await anvil.rpc("eth_getTransactionReceipt", hash);
      const wei = code === CODE.selfDestructs ? 6n * ETH : ETH;
      expected.unshift(
        isTraced
          ? { ...coldSpend(wei), txHash: hash }
          : { ...coldSpend(wei, { toBlock: Number(blockNumber) }), txHash: blockHash },
      );
    }
    expect(await rings(4)).toMatchObject(expected);
    await synced();
    expect(hook.types.filter((type) => type === "wallet.alert")).toHaveLength(4);
    expect((await detection()).method).toBe(isTraced ? "traces" : "balances");
    expect((await transactionsOf(WALLET)).at(-1)).toMatchObject(
      isTraced
        ? { direction: "sent", sentWei: String(ETH), internalTransfers: [{ to: THIEF }] }
        : { sentWei: "0" },
    );
  });

  testWithAnvil("an account that was delegated before the watch began rings", async () => {
    const { anvil, owner, place, synced, drain, rings } = await guarding(meddle);
    const [cold, sponsor] = ["11", "22"].map((byte) => privateKeyToAccount(`0x${byte.repeat(32)}`));
    await place(OTHER, CODE.pays);
    for (const { address } of [cold, sponsor]) await anvil.pay(DEPLOYER, address, 5n * ETH);
    const authorizationList = [
      await cold.signAuthorization({ address: OTHER, chainId: 8453, nonce: 0 }),
    ];
    await carry(anvil, sponsor, authorizationList);
    await synced();
    await owner.post("wallets", { address: cold.address, cold: true });
    // Through another contract, so that nothing in the block or its receipts names the account.
    await anvil.rpc("anvil_setCode", WALLET, CODE.calls(cold.address));
    await drain(5n * ETH);
    expect(await rings(1, cold.address)).toMatchObject([coldSpend(5n * ETH)]);
  });

  testWithAnvil(
    "ETH that stays does not ring, and a payment in the same block hides no theft",
    async () => {
      const { anvil, place, drain, rings, synced } = await guarding(meddle, CODE.paysThenReverts);
      await place(OTHER, CODE.calls(WALLET));
      await drain(ETH, OTHER);
      await anvil.rpc("anvil_setCode", WALLET, CODE.callsCode(CAROL));
      await drain(ETH);
      await anvil.rpc("anvil_setCode", WALLET, CODE.delegates(CAROL));
      await anvil.pay(BOB, WALLET, ETH);
      await anvil.rpc("anvil_setCode", WALLET, CODE.pays);
      await drain(100n * ETH);
      await anvil.send({ from: BOB, to: WALLET, data: order(WALLET, ETH) });
      await synced();

      await anvil.submit({ from: CAROL, to: WALLET, value: 5n * ETH });
      await drain(2n * ETH);
      expect(await rings()).toMatchObject([coldSpend(2n * ETH)]);
    },
  );
});

testWithAnvil("a contract's payment in one block hides no theft in the next", async () => {
  const { anvil, place, drain, rings } = await guarding(undefined, CODE.pays, "?traces=off");
  await place(OTHER, CODE.pays, 5n * ETH);
  await anvil.send({ from: BOB, to: OTHER, data: order(WALLET, 5n * ETH) });
  await drain(ETH);
  expect(await rings()).toMatchObject([coldSpend(ETH)]);
});

const tracing = (answer) => (call) => (/^(debug|trace)_/.test(call.method) ? answer : undefined);

for (const [what, meddle] of Object.entries({
  "times out": tracing({ error: { code: -32000, message: "execution timeout" } }),
  "is empty": tracing({ result: [] }),
  "is null": tracing({ result: null }),
})) {
  testWithAnvil(`a drain rings when its trace ${what}, and traces are taken up again`, async () => {
    const { anvil, provider, clock, until, drain, rings, detection } = await guarding();
    provider.meddle = meddle;
    await drain(ETH);
    expect(await rings()).toMatchObject([coldSpend(ETH, { toBlock: await anvil.height() })]);
    expect((await detection()).method).toBe("balances");
    provider.meddle = undefined;
    clock.advance(10 * MINUTE);
    const txHash = await drain(2n * ETH);
    expect(await rings(2)).toMatchObject([{ txHash }, {}]);
    await until(async () => (await detection()).method === "traces");
  });
}

testWithAnvil(
  "a drain during downtime rings, on a node that keeps only the latest state",
  async () => {
    const world = await guarding(TRACING.none);
    const { anvil, provider, drain, rings } = world;
    await world.stop();
    await drain(3n * ETH);
    await anvil.pay(CAROL, WALLET, 4n * ETH);
    await anvil.mine(30);
    const { hash } = await anvil.rpc("eth_getBlockByNumber", "latest", false);
    provider.meddle = (call) =>
      call.method === "eth_getBalance" && call.params[1].blockHash !== hash
        ? { error: { code: -32000, message: "missing trie node" } }
        : TRACING.none(call);
    await world.start();
    expect(await rings()).toMatchObject([{ ...coldSpend(3n * ETH), txHash: hash }]);
    expect((await world.owner.get("protection")).checks).toContainEqual(
      expect.objectContaining({
        state: "warning",
        reason: expect.stringContaining("only as a whole"),
      }),
    );
  },
);

testWithAnvil(
  "a balance that cannot be asked is a warning, and the fall rings once it can",
  async () => {
    const { provider, owner, until, drain, rings, detection } = await guarding(TRACING.none);
    const check = async () =>
      (await owner.get("protection")).checks.find(({ about }) => about === "cold EVM wallets");
    expect(await check()).toMatchObject({
      state: "ok",
      reason: expect.stringContaining("no traces"),
    });
    provider.meddle = (call) =>
      call.method === "eth_getBalance"
        ? { error: { code: -32000, message: "busy" } }
        : TRACING.none(call);
    await drain(ETH);
    expect(await until(async () => (await detection()).problem)).toContain("busy");
    await until(async () => (await check()).state === "warning");
    provider.meddle = TRACING.none;
    expect(await rings()).toMatchObject([coldSpend(ETH)]);
    await until(async () => (await detection()).problem === null);
  },
);

testWithAnvil(
  "a reorg that takes a payment back does not ring, and one that brings a drain does",
  async () => {
    const { anvil, compared, alertsOf, drain, rings } = await guarding(TRACING.none);
    let undo = await anvil.forkPoint();
    await anvil.pay(BOB, WALLET, ETH);
    await compared();
    await undo();
    await anvil.mine(2);
    await compared();
    expect(await alertsOf(WALLET)).toEqual([]);

    undo = await anvil.forkPoint();
    await anvil.mine(2);
    await anvil.pay(BOB, CAROL, 1n);
    await compared();
    await undo();
    await drain(ETH);
    await anvil.mine(3);
    expect(await rings()).toMatchObject([coldSpend(ETH)]);
  },
);

testWithAnvil(
  "a wallet's own spend rings once, and what it spent while hot never does",
  async () => {
    const { anvil, owner, provider, compared, synced, alertsOf } = await guarding(TRACING.none);
    await owner.post("wallets", { address: ALICE, cold: true });
    // The receipt leaves out part of the fee, as it does an OP Stack chain's operator fee.
    provider.meddle = async (call, real) =>
      call.method === "eth_getBlockReceipts"
        ? { result: (await real()).result.map((one) => ({ ...one, gasUsed: toHex(20_000) })) }
        : TRACING.none(call);
    const txHash = await anvil.pay(ALICE, BOB, ETH);
    await compared();
    await owner.ok("PATCH", `wallets/${WALLET}`, { cold: false });
    await anvil.send({ from: BOB, to: WALLET, data: order(THIEF, ETH) });
    await synced();
    await owner.ok("PATCH", `wallets/${WALLET}`, { cold: true });
    await anvil.pay(BOB, CAROL, 1n);
    await compared();
    expect(await alertsOf(ALICE)).toMatchObject([{ txHash }]);
    expect(await alertsOf(WALLET)).toEqual([]);
  },
);

testWithAnvil("calls do not grow with wallets that are not cold", async () => {
  const { anvil, owner, provider, compared } = await guarding(TRACING.none);
  async function callsForABlock() {
    provider.calls.length = 0;
    await anvil.pay(BOB, CAROL, 1n);
    await compared();
    return provider.calls
      .filter(({ params }) => params[0] !== "latest")
      .map(({ method }) => method)
      .sort();
  }
  const alone = await callsForABlock();
  expect(alone).toEqual(["eth_getBalance", "eth_getBlockByHash", "eth_getBlockReceipts"]);
  const many = Array.from({ length: 200 }, (_, n) => pad(toHex(n + 1000), { size: 20 }));
  await owner.post("wallets/import", Buffer.from([BOB, CAROL, ...many].join("\n")));
  expect(await callsForABlock()).toEqual(alone);
});

testWithAnvil("EIP-7708's logs are ETH, and the transaction's own value counts once", async () => {
  const { provider, anvil, owner, compared, alertsOf, transactionsOf } = await guarding(
    TRACING.none,
  );
  const log = (from, to, value) => ({
    address: `0x${"f".repeat(39)}e`,
    topics: [TRANSFER, pad(from), pad(to)],
    data: pad(toHex(value)),
  });
  const logs = [log(BOB, WALLET, ETH), log(WALLET, THIEF, 3n * ETH)];
  provider.meddle = async (call, real) =>
    call.method === "eth_getBlockReceipts"
      ? { result: (await real()).result.map((one) => ({ ...one, logs })) }
      : TRACING.none(call);
  const txHash = await anvil.send({
    from: BOB,
    to: WALLET,
    value: ETH,
    data: order(THIEF, 3n * ETH),
  });
  await compared();
  expect(await alertsOf(WALLET)).toMatchObject([{ ...coldSpend(3n * ETH), txHash }]);
  expect(await transactionsOf(WALLET)).toMatchObject([
    { sentWei: String(3n * ETH), receivedWei: String(ETH), tokenTransfers: [] },
  ]);
  expect((await owner.get(`wallets/${WALLET}/balances`)).balances).toHaveLength(1);
});

testWithAnvil("a forged log does not ring, unless the balance cannot be asked", async () => {
  const { anvil, owner, provider, place, alertsOf, transactionsOf } = await guarding();
  // The first has no balances, and the second says that everyone has 1.
  for (const end of ["00", "60205ff3"]) {
    await place(OTHER, CODE.forges(WALLET, end));
    await anvil.send({ from: BOB, to: OTHER });
  }
  expect(await alertsOf(WALLET)).toEqual([]);
  expect(await transactionsOf(WALLET)).toMatchObject(
    Array(2).fill({ tokenTransfers: [{ forged: true }] }),
  );
  expect(await owner.get(`wallets/${WALLET}/export`)).not.toContain(",sent,");

  provider.meddle = ({ method }) =>
    method === "eth_call" ? { error: { code: -32000, message: "missing trie node" } } : undefined;
  const txHash = await anvil.send({ from: BOB, to: OTHER });
  expect(await alertsOf(WALLET)).toMatchObject([{ txHash, anomalyType: "cold_spend" }]);
});

testWithAnvil("a token's theft rings though more of it comes in with the same block", async () => {
  const { anvil, owner, synced, alertsOf } = await towerBehindProvider();
  const token = await anvil.token(CAROL);
  await token.call(CAROL, "transfer", ALICE, 10n);
  await token.call(ALICE, "approve", BOB, 10n);
  await synced();
  await owner.post("wallets", { address: ALICE, cold: true });
  await anvil.submit({ from: CAROL, to: token.address, data: token.data("transfer", ALICE, 50n) });
  const txHash = await token.call(BOB, "transferFrom", ALICE, BOB, 10n);
  expect(await alertsOf(ALICE)).toMatchObject([{ txHash, anomalyType: "cold_spend" }]);
});

testWithAnvil(
  "light mode reads no block, rings for ETH, a token and a signature, and says what it misses",
  async () => {
    const world = await guarding(undefined, CODE.pays, "?mode=light&every=5");
    const { anvil, owner, provider, compared, synced, drain, rings, detection } = world;
    const token = await anvil.token(ALICE);
    await token.call(ALICE, "approve", BOB, 10n);
    await synced();
    await owner.post("wallets", { address: ALICE, cold: true });
    await owner.post("wallets", { address: CAROL });
    await owner.post(`wallets/${ALICE}/tokens`, { tokenAddress: token.address });
    const undo = await anvil.forkPoint();
    await anvil.pay(BOB, WALLET, ETH);
    await compared();
    await undo();
    await anvil.mine(20);
    await compared();
    expect(await world.alertsOf(WALLET)).toEqual([]);

    await drain(ETH);
    await token.call(BOB, "transferFrom", ALICE, BOB, 10n);
    expect(await rings()).toMatchObject([coldSpend(ETH)]);
    expect(await rings(1, ALICE)).toMatchObject([
      coldSpend(0n, { tokenAddress: token.address, value: "10" }),
    ]);
    await token.call(ALICE, "approve", BOB, 10n);
    expect((await rings(2, ALICE))[0].advice).toContain("it signed a transaction");

    expect(
      provider.calls.filter(
        ({ method, params }) => /Receipt|trace/.test(method) || params[1] === true,
      ),
    ).toEqual([]);
    expect(await detection()).toMatchObject({
      method: "light",
      note: expect.stringContaining("Every 5 seconds"),
    });
    const { checks } = await owner.get("protection");
    expect(checks.filter(({ about }) => about.endsWith("EVM wallets"))).toMatchObject(
      Array(2).fill({ state: "warning" }),
    );
    expect((await owner.get("health")).status).toBe("ok");
  },
);

testWithAnvil(
  "light mode is healthy between its looks, each of which takes the calls that the manual says",
  async () => {
    const { anvil, owner, provider, clock, idle, compared } = await guarding(
      undefined,
      CODE.pays,
      "?mode=light",
    );
    await anvil.mine(60);
    provider.calls.length = 0;
    clock.advance(100 * SECOND);
    await idle();
    expect([(await owner.get("health")).problems, provider.calls]).toEqual([[], []]);
    const { checks } = await owner.get("protection");
    expect(checks.filter(({ about, state }) => about === "network:base" && state !== "ok")).toEqual(
      [],
    );
    await compared();
    expect(provider.calls).toHaveLength(2 + 5);
  },
);
