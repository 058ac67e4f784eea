// Bitcoin Core signs by each path, and its mempool says when a path is open.
import { expect } from "vitest";
import { needPackages, startNode, testWithNode } from "../../../testkit/node.ts";
import { spend } from "../../../testkit/regtest.js";
import { liana, lockTower, withKeys } from "../../../testkit/timelocks.ts";
import { THIEF } from "../../../testkit/wallets.js";

const NUMS = "50929b74c1a04954b78b4b6035e97a5e078a5a0f28ec96d547bfee9ace803ac0";
const IN_TIME = 1 << 22;

async function onNode(context) {
  const node = await startNode(["-whitelist=noban@127.0.0.1", "-blockfilterindex=1"]);
  await needPackages(node, context);
  const world = await lockTower({ sources: () => [node.source()], settled: false });
  async function caughtUp() {
    const height = await node.rpc("getblockcount");
    await world.until(async () => (await world.status()).scannedHeight === height);
  }
  await caughtUp();

  /** Mines `count` coins to the wallet's first address, and returns them. */
  async function fund(template, count) {
    const { descriptor } = await node.rpc("getdescriptorinfo", withKeys(template, "0/0"));
    const [address] = await node.rpc("deriveaddresses", descriptor);
    const script = Buffer.from((await node.rpc("validateaddress", address)).scriptPubKey, "hex");
    const { tx } = spend(await node.coin(), { fee: 20_000n + 100_000n * BigInt(count) });
    for (let n = 0; n < count; n++) tx.outs.unshift({ script, value: 100_000n });
    await node.mineOnly([{ raw: Buffer.from(tx.toBuffer()) }]);
    return Array.from({ length: count }, (_, vout) => ({ txid: tx.getId(), vout }));
  }

  async function sign(template, coin, { signers, sequence = 0xfffffffd, lockTime = 0 }) {
    const outputs = [{ [THIEF.address]: 0.0009 }];
    const psbt = await node.rpc("createpsbt", [{ ...coin, sequence }], outputs, lockTime);
    const { hex } = await node.rpc("descriptorprocesspsbt", psbt, [
      withKeys(template, "0/0", signers),
    ]);
    expect(hex, `${signers} can sign`).toBeDefined();
    return {
      raw: Buffer.from(hex, "hex"),
      txid: (await node.rpc("decoderawtransaction", hex)).txid,
    };
  }
  return { ...world, node, caughtUp, fund, sign };
}

const primary = (signers, more = {}) => ({ signers, ...more, signedPath: "primary" });
const recovery = (signers, recoveryPath, more) => ({
  signers,
  ...more,
  signedPath: "recovery",
  recoveryPath,
});
const LIANA_SPENDS = [
  primary("A"),
  primary("A", { sequence: 10 }),
  recovery("B", 1, { sequence: 10 }),
];

const POLICIES = {
  [liana("older(10)")]: LIANA_SPENDS,
  [`sh(${liana("older(10)")})`]: LIANA_SPENDS,
  "tr(@A,and_v(v:pk(@B),older(10)))": LIANA_SPENDS,
  "wsh(or_i(and_v(v:pkh(@D),older(17)),or_d(multi(2,@A,@B),and_v(v:pk(@C),older(5)))))": [
    primary("AB", { sequence: 17 }),
    recovery("C", 1, { sequence: 17 }),
    recovery("D", 2, { sequence: 17 }),
  ],
  [`tr(${NUMS},{multi_a(2,@A,@B),{and_v(v:pk(@C),older(5)),and_v(v:pk(@D),after(140))}})`]: [
    primary("AB", { sequence: 5, lockTime: 140 }),
    recovery("C", 1, { sequence: 5, lockTime: 140 }),
    recovery("D", 2, { sequence: 5, lockTime: 140 }),
  ],
  "wsh(thresh(3,pk(@A),s:pk(@B),s:pk(@C),sln:older(5),sln:older(8)))": [
    primary("ABC"),
    recovery("AC", 1, { sequence: 5 }),
    recovery("B", 2, { sequence: 8 }),
  ],
  "wsh(andor(pk(@B),older(6),pk(@A)))": [
    primary("A", { sequence: 6 }),
    recovery("B", 1, { sequence: 6 }),
  ],
};

testWithNode("a cold wallet's alert names the path that Core signed by", async (context) => {
  const { node, watch, fund, sign, caughtUp } = await onNode(context);
  const cases = [];
  for (const [template, spends] of Object.entries(POLICIES)) {
    const wallet = await watch(template, { cold: true });
    cases.push({ template, spends, wallet, coins: await fund(template, spends.length) });
  }
  await node.mine(17);
  await caughtUp();
  for (const { template, spends, wallet, coins } of cases) {
    for (const [n, how] of spends.entries()) {
      const tx = await sign(template, coins[n], how);
      // Some are first seen in the mempool, and some in a block.
      await (n % 2 ? node.mineOnly([tx]) : node.broadcast(tx));
      const { signedPath, recoveryPath = null } = how;
      const { details } = (await wallet.hears("alert", tx.txid)).data;
      expect(details, `${template} by ${how.signers}`).toMatchObject({
        signedPath,
        recoveryPath,
        pathEvidence: "witness",
      });
    }
    expect(wallet.heard("recovery_spent")).toEqual([]);
  }
  const { alerts } = await cases[0].wallet.get("alerts");
  expect(alerts[0].advice).toMatch(
    /^It was signed by recovery path 1, older\(10\)\. If it was not/,
  );
});

testWithNode(
  "each kind of lock opens in the block in which Core takes its spend",
  async (context) => {
    const { node, watch, fund, sign, caughtUp, until, clock } = await onNode(context);
    let time = (await node.rpc("getblockchaininfo")).time;
    async function mine() {
      time += 600;
      await node.rpc("setmocktime", time);
      await node.mineOnly();
    }
    for (let n = 0; n < 11; n++) await mine();
    const height = await node.rpc("getblockcount");
    const locks = [
      [liana("older(10)"), { sequence: 10 }],
      [`tr(@A,and_v(v:pk(@B),older(${IN_TIME + 12})))`, { sequence: IN_TIME + 12 }],
      [liana(`after(${height + 12})`), { lockTime: height + 12 }],
      [liana(`after(${time + 2400})`), { lockTime: time + 2400 }],
    ];
    const cases = [];
    for (const [template, how] of locks) {
      const wallet = await watch(template);
      const [coin] = await fund(template, 1);
      cases.push({ template, wallet, tx: await sign(template, coin, { signers: "B", ...how }) });
    }
    for (let n = 0; n < 17; n++) {
      await caughtUp();
      const end = clock.now() + 5000;
      await until(() => clock.now() > end, 500);
      for (const { template, wallet, tx } of cases) {
        const [{ allowed }] = await node.rpc("testmempoolaccept", [tx.raw.toString("hex")]);
        const [{ stage, isEstimate }] = (await wallet.get("timelocks")).coins[0].openings;
        const seen = [stage === "open", wallet.stages().includes("open"), isEstimate];
        expect(seen, `${template} after ${n} blocks`).toEqual([allowed, allowed, false]);
      }
      await mine();
    }
    const [all, last] = [
      ["approaching", "near", "open"],
      ["near", "open"],
    ];
    expect(cases.map(({ wallet }) => wallet.stages())).toEqual([all, all, last, last]);

    // These wallets are not cold, and a spend by a recovery path is told all the same, once.
    for (const { wallet, tx } of cases) {
      await node.broadcast(tx);
      expect((await wallet.hears("recovery_spent", tx.txid)).data.details.recoveryPath).toBe(1);
    }
    await node.mine();
    await caughtUp();
    for (const { wallet } of cases) {
      expect((await wallet.get("timelocks")).coins).toEqual([]);
      expect(wallet.heard("recovery_spent")).toHaveLength(1);
    }
  },
);

testWithNode(
  "a spend from before the watch names its path, and is told to nobody",
  async (context) => {
    const { node, watch, fund, sign, caughtUp } = await onNode(context);
    const template = liana("older(10)");
    const [coin] = await fund(template, 1);
    await node.mine(10);
    await node.mineOnly([await sign(template, coin, { signers: "B", sequence: 10 })]);
    await node.mine(15);
    await caughtUp();
    const wallet = await watch(template);
    const [latest] = (await wallet.get("transactions")).transactions;
    expect(latest).toMatchObject({ signedPath: "recovery", recoveryPaths: [1] });
    expect(wallet.heard()).toEqual([]);
  },
);
