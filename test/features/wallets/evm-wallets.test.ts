import { encodeErrorResult, maxUint256, parseAbi } from "viem";
import { privateKeyToAccount } from "viem/accounts";
import { expect } from "vitest";
import { HOUR, MINUTE, SECOND } from "../../../src/lib/clock.ts";
import {
  ALICE,
  account,
  BOB,
  CAROL,
  checksummed,
  DEPLOYER,
  ETH,
  testWithAnvil,
  towerOnAnvil,
} from "../../../testkit/anvil.ts";
import { signUp } from "../../../testkit/api.ts";
import { eventually } from "../../../testkit/clock.ts";
import { carry } from "../../../testkit/evm-contracts.ts";
import { Hook } from "../../../testkit/services.ts";
import { started } from "../../../testkit/stage.ts";

async function watching(settings = {}, options = {}) {
  const world = await towerOnAnvil(options);
  await world.owner.post("wallets", { address: ALICE, label: "Agent", ...settings });
  return world;
}

const typesOf = (alerts) => alerts.map(({ anomalyType }) => anomalyType);

testWithAnvil(
  "classifies what a wallet sends, and sees tokens in others' transactions",
  async () => {
    const { anvil, owner, transactionsOf } = await watching();
    const token = await anvil.token(BOB);
    const tokenAddress = token.address;
    const hashes = [
      await anvil.pay(ALICE, BOB, 3n),
      await token.call(BOB, "transfer", ALICE, 900n),
      await token.call(ALICE, "transfer", CAROL, 100n),
      await token.call(ALICE, "approve", BOB, 500n),
      await token.call(BOB, "transferFrom", ALICE, CAROL, 200n),
      await token.call(ALICE, "burn", 1n),
    ];
    await token.call(BOB, "transfer", CAROL, 5n);
    await token.call(BOB, "approve", ALICE, 5n);

    const seen = (await transactionsOf(ALICE)).reverse();
    expect(seen.map(({ hash }) => hash)).toEqual(hashes);
    const transfer = (from, to, value) => ({
      txType: "erc20_transfer",
      decodedData: { from, to, value, tokenAddress, tokenSymbol: "TST" },
    });
    expect(seen).toMatchObject([
      {
        txType: "eth_transfer",
        decodedData: { to: BOB, value: "3" },
        valueWei: "3",
        gasUsed: 21_000,
      },
      {
        ...transfer(BOB, ALICE, "900"),
        direction: "received",
        fromAddress: BOB,
        toAddress: tokenAddress,
      },
      { ...transfer(ALICE, CAROL, "100"), direction: "sent" },
      { txType: "erc20_approval", decodedData: { spender: BOB, value: "500", tokenAddress } },
      { ...transfer(ALICE, CAROL, "200"), direction: "sent", fromAddress: BOB, feeWei: null },
      { txType: "unknown", decodedData: null, tokenTransfers: [{ value: "1" }] },
    ]);

    const [eth, tst] = (await owner.get(`wallets/${ALICE}/balances`)).balances;
    expect(tst).toMatchObject({ tokenAddress, symbol: "TST", decimals: 18, confirmed: "599" });
    expect(eth.history.shift().confirmed).toBe(String(1000n * ETH));
    for (const [n, { confirmed }] of eth.history.entries()) {
      const block = `0x${seen[n].blockNumber.toString(16)}`;
      expect(BigInt(confirmed)).toBe(BigInt(await anvil.rpc("eth_getBalance", ALICE, block)));
    }
    expect(eth.history).toHaveLength(6);
  },
);

testWithAnvil("takes no NFT for a token, but tells of the run of a whole collection", async () => {
  const { anvil, transactionsOf, alertsOf } = await watching();
  const nft = await anvil.deploy("ERC721PresetMinterPauserAutoId", "Art", "ART", "");
  await nft.call(DEPLOYER, "mint", ALICE);
  await nft.call(ALICE, "approve", BOB, 0n);
  await nft.call(ALICE, "transferFrom", ALICE, BOB, 0n);
  await nft.call(ALICE, "setApprovalForAll", BOB, false);
  const txHash = await nft.call(ALICE, "setApprovalForAll", BOB, true);
  expect(await transactionsOf(ALICE)).toMatchObject(
    Array(4).fill({ txType: "unknown", decodedData: null, tokenTransfers: [] }),
  );
  expect(await alertsOf(ALICE)).toMatchObject([
    { txHash, anomalyType: "unlimited_approval", details: { spender: BOB, wholeCollection: true } },
  ]);
});

testWithAnvil("a token's symbol is tamed, and is in no message", async () => {
  const { anvil, owner, hook, transactionsOf } = await watching({ cold: true });
  const token = await anvil.token(
    BOB,
    `=cmd|\u202e\u200b\0 visit\nevil.example ${"x".repeat(500)}`,
  );
  await token.call(BOB, "transfer", ALICE, 7n);
  await token.call(ALICE, "transfer", BOB, 7n);
  const [{ decodedData }] = await transactionsOf(ALICE);
  expect(decodedData.tokenSymbol).toBe("=cmd| visit evil.exa…");
  expect(hook.types).toContain("wallet.alert");
  expect(JSON.stringify(hook.bodies)).not.toContain("evil");
  expect(await owner.get(`wallets/${ALICE}/export`)).toContain(`"'=cmd| visit evil.exa…"`);
});

testWithAnvil("a large transfer is one above the threshold, by a single wei", async () => {
  const { anvil, owner, alertsOf } = await watching();
  const token = await anvil.token(ALICE);
  await anvil.pay(ALICE, BOB, 10n * ETH);
  const txHash = await anvil.pay(BOB, ALICE, 10n * ETH + 1n);
  const details = { valueWei: "10000000000000000001", threshold: "10000000000000000000" };
  expect(await alertsOf(ALICE)).toMatchObject([
    { txHash, anomalyType: "large_transfer", severity: "high", details },
  ]);

  const thresholds = { largeTransfer: null, tokens: { [checksummed(token.address)]: "1000" } };
  await owner.ok("PATCH", `wallets/${ALICE}`, { thresholds });
  await anvil.pay(ALICE, BOB, 50n * ETH);
  await token.call(ALICE, "transfer", BOB, 1000n);
  await token.call(ALICE, "transfer", BOB, 1001n);
  expect(await alertsOf(ALICE)).toMatchObject([
    { details: { tokenAddress: token.address, value: "1001", threshold: "1000" } },
    { txHash },
  ]);
});

testWithAnvil("a failed transaction is told as that, and moves nothing", async () => {
  const { anvil, owner, hook, alertsOf, transactionsOf } = await watching();
  const token = await anvil.token(BOB);
  const txHash = await anvil.send({ from: ALICE, to: token.address, value: 20n * ETH });
  expect(await alertsOf(ALICE)).toMatchObject([
    { txHash, anomalyType: "failed_tx", severity: "medium" },
  ]);
  expect(hook.types).toContain("wallet.anomaly");
  await owner.ok("PATCH", `wallets/${ALICE}`, { thresholds: { failedTx: false } });
  await token.call(ALICE, "transfer", BOB, 1n);
  expect(await transactionsOf(ALICE)).toMatchObject([
    { status: 0, txType: "erc20_transfer", tokenTransfers: [] },
    { status: 0 },
  ]);
  expect(await alertsOf(ALICE)).toHaveLength(1);
});

testWithAnvil("a burst of a wallet's own transactions alerts once a window", async () => {
  const { anvil, clock, alertsOf } = await watching({
    thresholds: { velocityCount: 3, velocityWindowMs: HOUR },
  });
  const burst = async (from, to, count) => {
    const hashes = [];
    for (let n = 0; n < count; n++) hashes.push(await anvil.submit({ from, to, value: ETH }));
    await anvil.mine();
    return hashes;
  };
  await burst(BOB, ALICE, 6);
  await burst(ALICE, BOB, 3);
  expect(await alertsOf(ALICE)).toEqual([]);
  const [txHash] = await burst(ALICE, BOB, 3);
  await burst(ALICE, BOB, 2);
  expect(await alertsOf(ALICE)).toMatchObject([
    { txHash, anomalyType: "high_velocity", details: { count: 4, threshold: 3, windowMs: HOUR } },
  ]);
  clock.advance(HOUR + MINUTE);
  await burst(ALICE, BOB, 3);
  expect(await alertsOf(ALICE)).toHaveLength(1);
  await burst(ALICE, BOB, 1);
  expect(await alertsOf(ALICE)).toHaveLength(2);
});

testWithAnvil("an unlimited approval alerts, and drawing on one does not", async () => {
  const { anvil, alertsOf } = await watching();
  const token = await anvil.token(ALICE);
  await token.call(ALICE, "approve", BOB, 1_000_000n * ETH);
  const hashes = [
    await token.call(ALICE, "approve", BOB, maxUint256),
    await token.call(ALICE, "approve", CAROL, 2n ** 200n),
  ];
  await token.call(CAROL, "transferFrom", ALICE, CAROL, 5n);
  await token.call(ALICE, "approve", BOB, 0n);
  const alerts = (await alertsOf(ALICE)).reverse();
  expect(alerts.map(({ txHash }) => txHash)).toEqual(hashes);
  expect(alerts[0]).toMatchObject({
    anomalyType: "unlimited_approval",
    details: { tokenAddress: token.address, spender: BOB, value: String(maxUint256) },
  });
});

testWithAnvil(
  "dust and zero transfers from a look-alike of a counterparty are poisoning",
  async () => {
    const { anvil, owner, clock, synced, alertsOf } = await watching();
    const [twin, stranger] = [`0xb2b2${"7".repeat(32)}b2b2`, account("e5")];
    for (const one of [twin, stranger]) await anvil.pay(DEPLOYER, one, 5n * ETH);
    const token = await anvil.token(twin);
    await anvil.pay(twin, ALICE, 1n);
    await anvil.pay(ALICE, BOB, ETH);
    await anvil.pay(stranger, ALICE, 1n);
    await anvil.pay(BOB, ALICE, 1n);
    await anvil.pay(twin, ALICE, ETH);
    await synced();
    await token.call(twin, "transfer", ALICE, 50n * ETH);
    // One poll, and then the clock stands still: the tower waits only a second for the decimals.
    clock.advance(SECOND);
    await eventually(async () => (await owner.get(`wallets/${ALICE}/summary`)).recentTxCount === 6);
    expect(await alertsOf(ALICE)).toEqual([]);

    const hashes = [
      await anvil.pay(twin, ALICE, 1000n),
      await token.call(twin, "transfer", ALICE, 1000n),
      await token.call(stranger, "transferFrom", ALICE, twin, 0n),
    ];
    const details = { lookAlike: twin, resembles: BOB };
    expect((await alertsOf(ALICE)).reverse()).toMatchObject(
      hashes.map((txHash) => ({ txHash, anomalyType: "address_poisoning", details })),
    );
  },
);

testWithAnvil(
  "a cold wallet rings when a spender pulls its tokens, and not for a zero transfer",
  async () => {
    const { anvil, owner, alertsOf } = await towerOnAnvil();
    const token = await anvil.token(ALICE);
    await token.call(ALICE, "approve", BOB, 10n);
    await owner.post("wallets", { address: CAROL });
    await alertsOf(CAROL);
    await owner.post("wallets", { address: ALICE, cold: true });
    await token.call(CAROL, "transferFrom", ALICE, CAROL, 0n);
    await anvil.pay(BOB, ALICE, ETH);
    const txHash = await token.call(BOB, "transferFrom", ALICE, BOB, 10n);
    expect(await alertsOf(ALICE)).toMatchObject([
      {
        txHash,
        anomalyType: "cold_spend",
        severity: "critical",
        open: true,
        details: { signedByWallet: false },
      },
    ]);
  },
);

testWithAnvil(
  "a reorg withdraws what it undoes and says so, and what returns alerts again",
  async () => {
    const { anvil, hook, alertsOf, transactionsOf } = await watching();
    const undo = await anvil.forkPoint();
    const hash = await anvil.pay(ALICE, BOB, 11n * ETH);
    const raw = await anvil.rpc("eth_getTransactionByHash", hash);
    await anvil.mine(2);
    expect(typesOf(await alertsOf(ALICE))).toEqual(["large_transfer"]);

    hook.received.length = 0;
    await undo();
    await anvil.mine(5);
    expect(await transactionsOf(ALICE)).toEqual([]);
    expect(await alertsOf(ALICE)).toEqual([]);
    expect(await transactionsOf(ALICE, "?state=all")).toMatchObject([{ hash, state: "reorged" }]);
    expect(await alertsOf(ALICE, "?state=all")).toMatchObject([
      { withdrawnAt: expect.any(Number) },
    ]);
    expect(hook.bodies.map(({ type, data }) => [type, data.txHash])).toEqual([
      ["wallet.reorged", hash],
      ["wallet.alert_withdrawn", hash],
    ]);

    expect(await anvil.pay(ALICE, BOB, 11n * ETH)).toBe(hash);
    expect(await transactionsOf(ALICE)).toMatchObject([
      { hash, state: "confirmed", blockNumber: Number(raw.blockNumber) + 5 },
    ]);
    expect(await alertsOf(ALICE)).toMatchObject([{ txHash: hash, withdrawnAt: null }]);
    expect(hook.types).toContain("wallet.alert");
  },
);

testWithAnvil(
  "a reorg to a branch of the same length is followed, and recalls a webhook that is owed",
  async () => {
    const world = await watching();
    const { anvil, owner, transactionsOf } = world;
    const down = Object.assign(await started(new Hook()), { fault: "refuse" });
    await owner.post("webhooks", { url: down.target, wallet_address: ALICE, threshold_eth: 0.1 });
    const undo = await anvil.forkPoint();
    await anvil.pay(ALICE, BOB, ETH);
    await world.until(() => down.tries > 0);
    await undo();
    const hash = await anvil.pay(ALICE, CAROL, ETH / 10n + 1n);
    expect(await transactionsOf(ALICE)).toMatchObject([{ hash }]);
    down.fault = undefined;
    const owed = world.tower.store.db
      .selectFrom("messages")
      .select("id")
      .where("state", "=", "pending");
    await world.until(async () => !(await owed.executeTakeFirst()), MINUTE);
    expect(down.bodies.map(({ transaction }) => transaction.hash)).toEqual([hash]);
  },
);

testWithAnvil("a transfer that a reorg slips in below the tip is seen", async () => {
  const { anvil, synced, transactionsOf } = await watching();
  const undo = await anvil.forkPoint();
  await anvil.mine(12);
  await synced();
  await undo();
  const hash = await anvil.pay(BOB, ALICE, 5n);
  await anvil.mine(12);
  expect(await transactionsOf(ALICE)).toMatchObject([
    { hash, state: "confirmed", confirmations: 13 },
  ]);
});

testWithAnvil(
  "two workspaces watch one address, each with its own label and thresholds",
  async () => {
    const world = await watching({}, { openSignup: true });
    const { anvil, owner, hook, alertsOf } = world;
    const bob = await signUp(world, "bob");
    await bob.post("wallets", {
      address: checksummed(ALICE),
      label: "Theirs",
      thresholds: { largeTransfer: "5" },
    });
    await anvil.pay(ALICE, BOB, 6n);
    expect(await alertsOf(ALICE)).toEqual([]);
    expect(typesOf((await bob.get("alerts/history")).alerts)).toEqual(["large_transfer"]);
    expect(JSON.stringify(hook.bodies)).not.toContain("Theirs");
    expect((await owner.get(`wallets?workspace=${bob.workspaceId}`)).wallets).toMatchObject([
      { label: "Theirs" },
    ]);
    expect((await bob.call("GET", `wallets?workspace=${owner.workspaceId}`)).status).toBe(404);
    await bob.ok("DELETE", `wallets/${ALICE}`);
    expect(await world.transactionsOf(ALICE)).toHaveLength(1);
  },
);

testWithAnvil(
  "a cold key that signs its account over by EIP-7702 rings, whoever carries that",
  async () => {
    const { anvil, owner, alertsOf } = await towerOnAnvil();
    const [cold, thief] = ["11", "22"].map((byte) => privateKeyToAccount(`0x${byte.repeat(32)}`));
    await anvil.pay(DEPLOYER, thief.address, ETH);
    await owner.post("wallets", { address: cold.address, cold: true });
    const signed = await cold.signAuthorization({ address: BOB, chainId: 8453, nonce: 0 });
    const elsewhere = await cold.signAuthorization({ address: CAROL, chainId: 1, nonce: 0 });
    const authorizationList = [elsewhere, { ...signed, r: `0x${"f".repeat(64)}` }, signed];
    await carry(anvil, thief, authorizationList);
    expect(await anvil.rpc("eth_getCode", cold.address, "latest")).toContain(BOB.slice(2));
    expect(await alertsOf(cold.address)).toMatchObject([
      { anomalyType: "unlimited_approval", details: { spender: BOB, wholeAccount: true } },
      { anomalyType: "cold_spend", details: { signedByWallet: true } },
    ]);
  },
);

testWithAnvil(
  "a token that reverts with a provider's words is not taken for the provider",
  async () => {
    const { anvil, owner, synced } = await watching();
    const token = await anvil.token(BOB);
    await token.call(BOB, "transfer", ALICE, 7n);
    const reason = encodeErrorResult({
      abi: parseAbi(["error Error(string)"]),
      args: ["rate limit"],
    });
    // Copies the 100 bytes that follow it, and reverts with them.
    await anvil.rpc("anvil_setCode", token.address, `0x6064600c60003960646000fd${reason.slice(2)}`);
    await anvil.mine();
    await synced();
    expect((await owner.get(`wallets/${ALICE}/balances`)).balances).toMatchObject([
      { symbol: "ETH" },
    ]);
  },
);
