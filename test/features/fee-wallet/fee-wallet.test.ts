import { address, networks, Transaction } from "bitcoinjs-lib";
import { expect, test } from "vitest";
import { buildTransaction } from "../../../src/demo/transactions.ts";
import { outpoint } from "../../../src/lib/bitcoin/transaction.ts";
import { invite, signUp } from "../../../testkit/api.ts";
import { feeScript, rescueTower } from "../../../testkit/rescue.ts";

const TRUC = { anchored: true, rates: [0] };
const NOW = { policy: "immediate", budget: 20_000 };
const ELSEWHERE = address.toBech32(Buffer.alloc(20, 7), 0, "bcrt");

const walletOf = async (owner) => (await owner.get("fee-wallet")).wallets[0];

/** The child that is on a vault's anchor in the mempool or a block, with what it pays. */
function childOf({ chain, relay }, { rescues }) {
  const child = chain.spenderOf(outpoint(rescues[0].txid, 1))?.tx;
  return child && { ...child, ...relay.price(child) };
}

test("the balance follows deposits and reorgs", async () => {
  const { chain, owner, fund, settle } = await rescueTower();
  await fund(5000n, 7000n);
  expect(await walletOf(owner)).toMatchObject({ balance: "12000", coins: 2 });
  const { blocks } = chain;
  chain.adopt(blocks);
  chain.reorg({ depth: 1 });
  await settle();
  expect(await walletOf(owner)).toMatchObject({ balance: "0", coins: 0 });
  chain.adopt(blocks);
  chain.mineEmpty(2);
  await settle();
  expect(await walletOf(owner)).toMatchObject({ balance: "12000" });
});

test("a child waits for a TRUC trigger, is replaced each block, and ends at the budget", async () => {
  const world = await rescueTower();
  const { chain, relay, owner, quiet } = world;
  await world.fund(50_000n);
  relay.estimate = 5;
  const vault = await world.armed({ ...TRUC, lockBlocks: 8 }, NOW);
  chain.broadcast(vault.trigger);
  await vault.reaches("racing");
  await quiet();
  expect(chain.mempool.size).toBe(1);

  const fees = [];
  for (let depth = 1; depth <= 8; depth++) {
    chain.mine(depth === 1 ? [vault.trigger] : []);
    await quiet();
    fees.push((await world.until(() => childOf(world, vault))).fee);
  }
  expect(fees.slice(0, 6)).toEqual([...new Set(fees)].sort((a, b) => Number(a - b)));
  expect(fees.slice(5)).toEqual([20_000n, 20_000n, 20_000n]);
  expect(Transaction.fromBuffer(childOf(world, vault).raw).version).toBe(3);
  chain.mine();
  await vault.reaches("rescued");
  expect(await walletOf(owner)).toMatchObject({ balance: "30000", reserved: "0" });
});

test("a parent that pays enough gets no child", async () => {
  const world = await rescueTower();
  await world.fund(50_000n);
  world.relay.estimate = 5;
  const vault = await world.armed({ anchored: true, rates: [10] }, NOW);
  world.chain.mine([vault.trigger]);
  await vault.step("rescue.broadcast");
  world.chain.mineEmpty(1);
  await world.quiet();
  expect([...world.chain.mempool.keys()]).toEqual([vault.rescues[0].txid]);
});

test("a cheap rival child is outbid, and a generous one is left to pay", async () => {
  const world = await rescueTower();
  const { chain, relay } = world;
  await world.fund(50_000n, 50_000n);
  relay.estimate = 10;
  const purse = chain.pay(Buffer.of(0x51), 100_000n, 100_000n);
  chain.mine([purse]);
  const [pinned, helped] = [await world.armed(TRUC, NOW), await world.armed(TRUC, NOW)];
  const rival = ({ rescues }, vout, fee, size) =>
    buildTransaction(
      [outpoint(rescues[0].txid, 1), outpoint(purse.txid, vout)],
      [{ sats: 100_000n - fee, script: Buffer.alloc(size) }],
    );
  const rivals = [rival(pinned, 0, 5000n, 800), rival(helped, 1, 9000n, 22)];
  chain.mine([pinned.trigger, helped.trigger]);
  for (const tx of [pinned.rescues[0], helped.rescues[0], ...rivals]) chain.broadcast(tx);

  await world.until(() => !chain.mempool.has(rivals[0].txid));
  expect(childOf(world, pinned).fee).toBeLessThan(5400n);
  await helped.step("rescue.broadcast");
  await world.pass(600_000);
  expect(chain.mempool.has(rivals[1].txid)).toBe(true);
  expect(await helped.steps()).not.toContain("rescue.endangered");
});

test("two rescues never share a coin: the second is warned of ahead, and takes the change", async () => {
  const world = await rescueTower();
  const { chain, relay, hook, until } = world;
  await world.fund(90_000n);
  relay.estimate = 5;
  const [first, second] = [await world.armed(TRUC, NOW), await world.armed(TRUC, NOW)];
  expect([first.view.warnings, second.view.warnings]).toEqual([
    [],
    [expect.stringContaining("coins of its own")],
  ]);
  await until(() => hook.types.includes("rescue.underfunded"));
  chain.mine([first.trigger, second.trigger]);
  expect((await second.step("rescue.endangered")).body).toContain("Fund the fee wallet");
  await first.step("rescue.broadcast");
  await world.quiet();
  expect([Boolean(childOf(world, first)), childOf(world, second)]).toEqual([true, undefined]);
  chain.mine();
  await second.step("rescue.broadcast");
  expect(childOf(world, second).spends[1]).toEqual(outpoint(childOf(world, first).txid, 0));
});

test("after a reorg the rescue takes up its coin again", async () => {
  const world = await rescueTower();
  await world.fund(50_000n);
  const vault = await world.armed(TRUC, NOW);
  world.chain.mine([vault.trigger]);
  await vault.step("rescue.broadcast");
  world.chain.mine();
  await vault.reaches("rescued");
  world.chain.reorg({ depth: 1 });
  await world.inMempool(vault.rescues[0]);
  expect(await walletOf(world.owner)).toMatchObject({ balance: "50000", reserved: "50000" });
});

test("where no source takes packages, it says so, and goes on trying", async () => {
  const world = await rescueTower();
  await world.fund(50_000n);
  world.relay.takesPackages = false;
  const vault = await world.armed(TRUC, NOW);
  world.chain.mine([vault.trigger]);
  expect((await vault.step("rescue.endangered")).body).toContain("Core 28");
  world.relay.takesPackages = true;
  await world.inMempool(vault.rescues[0]);
});

test("another account spends nothing until it is allowed to, and then no more than that", async () => {
  const world = await rescueTower();
  const { chain, owner, relay } = world;
  await world.fund(90_000n);
  relay.estimate = 5;
  const alice = await signUp(world, "alice");
  // Being a member of the owner's workspace does not make it her wallet.
  const vault = await world.armed(
    { ...TRUC, lockBlocks: 4 },
    NOW,
    await invite(owner, alice, "admin"),
  );
  expect(vault.view.warnings[0]).toContain("allowance");
  chain.mine([vault.trigger]);
  await vault.step("rescue.endangered");
  expect(chain.mempool.size).toBe(0);

  await owner.ok("PUT", "fee-wallet/allowances", {
    email: alice.email,
    network: "regtest",
    remaining: "6000",
  });
  await world.until(() => childOf(world, vault));
  chain.mineEmpty(3);
  await world.quiet();
  expect(childOf(world, vault).fee).toBe(6000n);
  expect((await walletOf(owner)).allowances).toEqual([]);
});

test("the owner's rescue takes a coin from another account's, and its budget is not theirs to move", async () => {
  const world = await rescueTower();
  const { chain, owner } = world;
  await world.fund(1_000_000n);
  const alice = await signUp(world, "alice");
  await owner.ok("PUT", "fee-wallet/allowances", {
    email: alice.email,
    network: "regtest",
    remaining: 2000,
  });
  const [hers, his] = [await world.armed(TRUC, NOW, alice), await world.armed(TRUC, NOW)];
  const admin = await invite(owner, alice, "admin");
  expect((await admin.call("PATCH", `rescues/${his.id}`, { budget: 30_000 })).status).toBe(403);
  chain.mine([hers.trigger]);
  await hers.step("rescue.broadcast");
  chain.mine([his.trigger]);
  await his.step("rescue.broadcast");
  await world.pass(600_000);
  expect([Boolean(childOf(world, his)), childOf(world, hers)]).toEqual([true, undefined]);
});

test("a withdrawal of an amount takes only the coins that it needs", async () => {
  const world = await rescueTower();
  await world.fund(50_000n, 20_000n, 900n, 60_000n);
  await world.owner.post("fee-wallet/withdrawals", {
    network: "regtest",
    address: ELSEWHERE,
    amount: 1000,
  });
  expect(await walletOf(world.owner)).toMatchObject({ reserved: "20000" });
});

test("a withdrawal leaves a rescue's coin alone, can be replaced, and is sent until it confirms", async () => {
  const world = await rescueTower();
  const { chain, owner, relay, hook, until } = world;
  await world.fund(30_000n, 70_000n);
  const [racing] = [await world.armed(TRUC, NOW), await world.armed(TRUC, NOW)];
  chain.mine([racing.trigger]);
  await racing.step("rescue.broadcast");
  const withdraw = (order) =>
    owner.call("POST", "fee-wallet/withdrawals", {
      network: "regtest",
      address: ELSEWHERE,
      ...order,
    });
  expect((await withdraw({ amount: "70000" })).status).toBe(409);
  expect((await withdraw({ amount: 1 })).status).toBe(400);
  expect(
    (await withdraw({ address: address.toBech32(Buffer.alloc(20), 0, "bc") })).body.error,
  ).toContain("not an address on regtest");

  relay.leastRate = 5;
  expect((await withdraw({ amount: "40000", feeRate: 2 })).status).toBe(201);
  await until(async () => /min fee not met/.test((await walletOf(owner)).withdrawal.error));
  await until(() => hook.types.includes("rescue.underfunded"));
  expect((await withdraw({})).status).toBe(409);
  const { body } = await withdraw({ amount: "40000", feeRate: 6, replace: true });
  await world.inMempool(body);
  chain.evict(body);
  await world.pass(600_000);
  await world.inMempool(body);
  const { outs } = Transaction.fromBuffer(chain.mempool.get(body.txid).raw);
  expect(outs.map(({ value, script }) => [value, Buffer.from(script)])).toEqual([
    [40_000n, Buffer.from(address.toOutputScript(ELSEWHERE, networks.regtest))],
    [30_000n - BigInt(body.fee), await feeScript(owner)],
  ]);
  chain.mine();
  await until(async () => (await walletOf(owner)).withdrawal === null);
});
